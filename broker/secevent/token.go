// Package secevent takes in and sends out Security Event Tokens (RFC 8417) by HTTP
// push, in both RFC 8935 and its first draft, draft-ietf-secevent-http-push-00.
package secevent

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

const mediaType = "application/secevent+jwt"

// clockSkew is allowed on a token's expiry.
const clockSkew = time.Minute

// fault is what is wrong with a token. code is that of the draft's section 2.3.
type fault struct {
	code, description string
}

func faultf(code, format string, args ...any) *fault {
	return &fault{code, fmt.Sprintf(format, args...)}
}

func (f *fault) Error() string { return f.description }

// in returns the code in a transmitter's dialect.
func (f *fault) in(dialect policy.Dialect) string {
	switch {
	case dialect == policy.Draft00:
		return f.code
	case f.code == "jwtIss":
		return "invalid_issuer"
	case f.code == "jwtAud":
		return "invalid_audience"
	case f.code == "jwtCrypto" || f.code == "jws" || f.code == "jwe":
		return "invalid_key"
	default:
		return "invalid_request"
	}
}

// signatures leaves out the HMAC algorithms, as a transmitter's keys are public.
var signatures = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// object is a JSON object whose names, unlike a struct's, match exactly.
type object map[string]json.RawMessage

func (o object) text(name string) (value string) {
	_ = json.Unmarshal(o[name], &value) // anything but a string counts as absent
	return value
}

// token is a JWT in compact form, parsed but not yet verified.
type token struct {
	compact        string
	header, claims object
}

func decodeObject(part, name, code string) (object, error) {
	data, err := base64.RawURLEncoding.DecodeString(part)
	if err != nil || strings.ContainsAny(part, "\r\n") {
		return nil, faultf("jwtParse", "the token's %s is not base64url", name)
	}
	var o object
	if json.Unmarshal(data, &o) != nil || o == nil {
		return nil, faultf(code, "the token's %s is not a JSON object", name)
	}
	return o, nil
}

// parse reads a request's body, and decrypts it if it is a JWE.
func parse(body []byte, decrypt func(string) ([]byte, error)) (t *token, err error) {
	t = &token{compact: strings.TrimSpace(strings.TrimPrefix(string(body), "\uFEFF"))}
	if strings.Count(t.compact, ".") == 4 {
		plain, err := decrypt(t.compact)
		if err != nil {
			return nil, err
		}
		if t.compact = string(bytes.TrimSpace(plain)); strings.HasPrefix(t.compact, "{") { // encrypted, and not signed
			t.compact = base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + base64.RawURLEncoding.EncodeToString(plain) + "."
		}
	}
	parts := strings.SplitN(t.compact, ".", 4)
	if len(parts) != 3 {
		return nil, faultf("jwtParse", "the body is not a JWT in compact form")
	}
	if t.header, err = decodeObject(parts[0], "header", "jwtHdr"); err != nil {
		return nil, err
	}
	if t.claims, err = decodeObject(parts[1], "claim set", "json"); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *token) signed() bool { return t.header.text("alg") != "none" }

func (t *token) checkHeader() error {
	alg, typ := t.header.text("alg"), strings.TrimPrefix(strings.ToLower(t.header.text("typ")), "application/")
	switch {
	case alg == "":
		return faultf("jwtHdr", `the header has no "alg"`)
	case t.header["crit"] != nil || t.header["b64"] != nil:
		return faultf("jwtHdr", "the header asks for an extension, and none is supported")
	case !slices.Contains([]string{"", "secevent+jwt", "jwt"}, typ):
		return faultf("jwtHdr", `the header's "typ" is for another kind of token`)
	case !t.signed() && !strings.HasSuffix(t.compact, "."):
		return faultf("jwtParse", "an unsigned token must have an empty signature")
	case t.signed() && !slices.Contains(signatures, jose.SignatureAlgorithm(alg)):
		return faultf("jwtCrypto", "the algorithm must be one of %v", signatures)
	}
	return nil
}

// verifiedBy reports whether one of the keys has signed the token.
func (t *token) verifiedBy(keys []jose.JSONWebKey) bool {
	signature, err := jose.ParseSignedCompact(t.compact, signatures)
	kid, alg := t.header.text("kid"), t.header.text("alg")
	return err == nil && slices.ContainsFunc(keys, func(key jose.JSONWebKey) bool {
		if kid != "" && key.KeyID != "" && key.KeyID != kid || key.Algorithm != "" && key.Algorithm != alg {
			return false
		}
		_, err := signature.Verify(key.Key)
		return err == nil
	})
}

func (t *token) addressedTo(audience string) bool {
	var list []string
	return t.claims.text("aud") == audience || json.Unmarshal(t.claims["aud"], &list) == nil && slices.Contains(list, audience)
}

// checkClaims follows RFC 8417 §2.2. Its faults quote nothing from the token, as
// they go in the audit log.
func (t *token) checkClaims(from *policy.Transmitter) error {
	var events object
	var issued, expires, starts *float64
	switch {
	case t.claims.text("iss") != from.Issuer:
		return faultf("jwtIss", `"iss" must be %q`, from.Issuer)
	case !t.addressedTo(from.Audience):
		return faultf("jwtAud", `"aud" must include %q`, from.Audience)
	case json.Unmarshal(t.claims["events"], &events) != nil || len(events) == 0:
		return faultf("setParse", `"events" must be an object with at least one event`)
	case t.claims.text("jti") == "":
		return faultf("setData", `"jti" must be a string that is not empty`)
	case json.Unmarshal(t.claims["iat"], &issued) != nil || issued == nil:
		return faultf("setData", `"iat" must be a number`)
	case t.claims["exp"] != nil && (json.Unmarshal(t.claims["exp"], &expires) != nil || expires != nil && *expires < float64(time.Now().Add(-clockSkew).Unix())):
		return faultf("setData", `"exp" has passed, or is not a number`)
	case t.claims["nbf"] != nil && (json.Unmarshal(t.claims["nbf"], &starts) != nil || starts != nil && *starts > float64(time.Now().Add(clockSkew).Unix())):
		return faultf("setData", `"nbf" is still to come, or is not a number`)
	}
	for name, content := range events {
		if !payload.IsEventType(name) {
			return faultf("setType", "an event's type must be a URI")
		} else if !from.Allows(name) {
			return faultf("setType", "an event is of a type that the grant does not list under eventTypes")
		} else if !bytes.HasPrefix(content, []byte("{")) {
			return faultf("setData", "an event's payload must be an object")
		}
	}
	return nil
}
