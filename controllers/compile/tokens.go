package compile

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// setTransmitter leaves the platform without one if there is a Problem. In
// particular, a bearer token that is missing must not leave the signature enough.
func (c *compiler) setTransmitter(platform *policy.Platform, spec *v1alpha1.Transmitter) Problem {
	if spec == nil {
		return Problem{}
	}
	t := &policy.Transmitter{
		Issuer: spec.Issuer, Audience: cmp.Or(spec.Audience, "https://"+c.Policy.Domain), JWKS: strings.TrimPrefix(spec.JWKS, "\uFEFF"),
		JWKSURL: string(spec.JWKSURL), Dialect: cmp.Or(policy.Dialect(spec.Dialect), policy.RFC8935), EventTypes: spec.EventTypes,
	}
	if _, err := policy.ParseKeys([]byte(t.JWKS)); err != nil && t.JWKS != "" {
		return Fault("InvalidKeys", "spec.transmitter.jwks", "%s", err)
	}
	const tokenField = "spec.transmitter.bearerTokenSecretRef"
	token, tokenProblem := c.bearerToken(tokenField, spec.BearerTokenSecretRef)
	var casProblem Problem
	t.CAs, casProblem = caBundle("spec.transmitter.caBundle", spec.CABundle)
	if problem := cmp.Or(checkURL("spec.transmitter.jwksURL", spec.JWKSURL), casProblem, tokenProblem); problem.Exists() {
		return problem
	}
	if token != "" {
		t.TokenHash = policy.HashToken(token)
		if holder, taken := c.tokens[t.TokenHash]; taken {
			return Fault("TokenTaken", tokenField, "the older PlatformGrant %q has the same token; give each its own", holder)
		}
		c.tokens[t.TokenHash] = platform.Grant
	}
	platform.Transmitter = t
	return Problem{}
}

// setReceiver leaves the receiver without a URL if there is a Problem, so that
// its events wait until that has been fixed.
func (c *compiler) setReceiver(platform *policy.Platform, spec *v1alpha1.Receiver) Problem {
	if spec == nil {
		return Problem{}
	}
	r := &policy.Receiver{Audience: cmp.Or(spec.Audience, string(spec.URL)), PassThrough: spec.PassThrough}
	var rightsProblem, casProblem, tokenProblem Problem
	for _, node := range spec.Topics {
		r.Topics = append(r.Topics, string(node))
		if !slices.ContainsFunc(slices.Concat(platform.Subscribe, platform.Own), func(pattern string) bool { return policy.Match(pattern, string(node)) }) {
			rightsProblem = Fault("NotSubscribable", "spec.receiver.topics", "the grant does not list topic %q under subscribe", node)
		}
	}
	r.CAs, casProblem = caBundle("spec.receiver.caBundle", spec.CABundle)
	r.Token, tokenProblem = c.bearerToken("spec.receiver.bearerTokenSecretRef", spec.BearerTokenSecretRef)
	problem := cmp.Or(rightsProblem, checkURL("spec.receiver.url", spec.URL), casProblem, tokenProblem)
	if platform.Receiver = r; !problem.Exists() {
		r.URL = string(spec.URL)
	}
	return problem
}

func checkURL(field string, address v1alpha1.HTTPSURL) Problem {
	if parsed, err := url.Parse(string(address)); address != "" && (err != nil || parsed.Hostname() == "" || parsed.User != nil) {
		return Fault("InvalidURL", field, "it must be https://host/path, without a user name or password")
	}
	return Problem{}
}

// maxBearerToken is what HTTP servers commonly take in one header.
const maxBearerToken = 8 << 10

func (c *compiler) bearerToken(field string, ref *v1alpha1.SecretKeyReference) (string, Problem) {
	if ref == nil {
		return "", Problem{}
	}
	token, problem := c.secret(field, *ref)
	if token = strings.TrimSpace(token); !problem.Exists() && (token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return "", Fault("InvalidSecret", field, `a bearer token is printable ASCII without spaces; leave out the word "Bearer"`)
	} else if len(token) > maxBearerToken {
		return "", Fault("InvalidSecret", field, "a bearer token can be at most %d bytes long", maxBearerToken)
	}
	return token, problem
}
