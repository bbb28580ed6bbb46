package session

import (
	"crypto/x509"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsSASL = "urn:ietf:params:xml:ns:xmpp-sasl"
	// maxAttempts is within what RFC 6120 §6.4.5 allows for retries.
	maxAttempts = 6
)

// login is what a connection has proved, kept so that it can be checked again.
type login struct {
	platform, mechanism string
	// With a certificate:
	chain   []*x509.Certificate
	pin     string
	expires time.Time
	// verifiedBy is the bundle of CAs that the chain was verified against.
	verifiedBy string
	// With a password:
	password *policy.Password
}

// check returns why the rules end the login, or nil. Verifying the chain is
// slow, so it is left out unless the trusted CAs may have changed.
func (l *login) check(rules *policy.Rules, verifyChain bool) *wire.StreamError {
	switch m := rules.Member(l.platform); {
	case rules.Suspended:
		return errSuspended
	case m == nil:
		return wire.StreamErrorf("not-authorized", "the PlatformGrant for %s is no longer in force", l.platform)
	case l.password != nil && !l.password.Equal(m.Password):
		return wire.StreamErrorf("reset", "the platform's password has changed")
	case l.password == nil && !slices.Contains(m.Keys, l.pin):
		return wire.StreamErrorf("reset", "the platform's key has been replaced")
	case l.password == nil && verifyChain && l.verifiedBy != rules.ClientCAs:
		if _, err := rules.Identify(l.chain, time.Now()); err != nil {
			return wire.StreamErrorf("reset", "the platform's certificate is no longer trusted")
		}
	}
	return nil
}

// saslFailure is a failed attempt (RFC 6120 §6.5). cause is for the audit log only.
type saslFailure struct {
	condition, platform, cause string
}

func (f *saslFailure) Error() string { return f.condition }

func (f *saslFailure) markup() []byte {
	var b wire.Buffer
	return *b.Open("failure", "xmlns", nsSASL).Empty(f.condition).Close("failure")
}

// restart is an <auth/> in the middle of a handshake, which starts another (RFC 6120 §6.4.2).
type restart struct{ auth *wire.Element }

func (restart) Error() string { return "the handshake was abandoned for another" }

// authenticate runs SASL with a client. EXTERNAL is offered only for a
// certificate that has passed (XEP-0178 §2).
func (s *Server) authenticate(t *transport) (login, error) {
	claimed, err := s.openStream(t)
	if err != nil {
		return login{}, err
	}
	rules := s.topics.Rules()
	if rules.Suspended {
		return login{}, errSuspended
	}
	identity, untrusted := rules.Identify(t.peerCertificates(), time.Now())
	var b wire.Buffer
	if b.Open("mechanisms", "xmlns", nsSASL); untrusted == nil {
		b.Leaf("mechanism", "EXTERNAL")
	} else if len(t.peerCertificates()) > 0 {
		s.record(audit.Event{Action: "login", Platform: claimed, Remote: t.remote()}, policy.Refuse("certificate", "%s", untrusted))
	}
	for _, name := range scramMechanisms {
		b.Leaf("mechanism", name)
	}
	if err := t.answer(claimed, *s.writeChannelBindings(b.Close("mechanisms"), t)); err != nil {
		return login{}, err
	}
	return s.runSASL(t, func(mechanism string, initial []byte) (login, []byte, error) {
		switch {
		case slices.Contains(scramMechanisms, mechanism):
			return s.scram(t, mechanism, initial)
		case mechanism != "EXTERNAL" || len(t.peerCertificates()) == 0:
			return login{}, nil, &saslFailure{condition: "invalid-mechanism", cause: "the mechanism is not offered"}
		case untrusted != nil:
			return login{}, nil, &saslFailure{condition: "not-authorized", cause: untrusted.Error()}
		}
		platform, err := external(t, initial, identity.JIDs)
		chain := t.peerCertificates()
		return login{platform: platform, chain: chain, pin: policy.Pin(chain[0]), expires: identity.Expires, verifiedBy: rules.ClientCAs}, nil, err
	})
}

// runSASL lets the other side try mechanisms until one succeeds. try returns the
// data that goes with success.
func (s *Server) runSASL(t *transport, try func(mechanism string, initial []byte) (login, []byte, error)) (login, error) {
	var again restart
	for range maxAttempts {
		element := again.auth
		if again.auth = nil; element == nil {
			var err error
			if element, err = t.nextSASL(); err != nil {
				return login{}, err
			}
		}
		var proved login
		initial, err := saslData(element, "auth")
		if err == nil {
			proved, initial, err = try(element.Attr("mechanism"), initial)
		}
		if err == nil {
			proved.mechanism = element.Attr("mechanism")
			return proved, t.write(saslMarkup("success", initial))
		}
		if errors.As(err, &again) {
			continue
		}
		failure, ok := errors.AsType[*saslFailure](err)
		if !ok {
			return login{}, err
		}
		s.record(audit.Event{Action: "login", Platform: failure.platform, Remote: t.remote()}, policy.Refuse(policy.Reason(failure.condition), "%s", failure.cause))
		if err := t.write(failure.markup()); err != nil {
			return login{}, err
		}
	}
	return login{}, wire.StreamErrorf("policy-violation", "too many failed attempts to authenticate")
}

// saslData decodes the content of the expected element. It is nil if there is
// none, and empty for "=" (RFC 6120 §6.4.2).
func saslData(element *wire.Element, expected string) ([]byte, error) {
	switch text := element.Text(); {
	case element.Name.Local == "abort":
		return nil, &saslFailure{condition: "aborted"}
	case element.Name.Local != expected:
		return nil, &saslFailure{condition: "malformed-request"}
	case text == "":
		return nil, nil
	case text == "=":
		return []byte{}, nil
	default:
		data, err := base64.StdEncoding.Strict().DecodeString(text)
		if err != nil || strings.ContainsAny(text, "\r\n") { // which the library passes over (RFC 6120 §13.9.1)
			return nil, &saslFailure{condition: "incorrect-encoding"}
		}
		return data, nil
	}
}

func saslMarkup(name string, data []byte) []byte {
	var b wire.Buffer
	return *b.Leaf(name, base64.StdEncoding.EncodeToString(data), "xmlns", nsSASL)
}

// challenge sends a challenge and returns the response.
func (t *transport) challenge(data []byte) ([]byte, error) {
	if err := t.write(saslMarkup("challenge", data)); err != nil {
		return nil, err
	}
	element, err := t.nextSASL()
	if err != nil {
		return nil, err
	} else if element.Name.Local == "auth" {
		return nil, restart{element}
	}
	return saslData(element, "response")
}

func (t *transport) nextSASL() (*wire.Element, error) {
	element, err := t.next()
	if err == nil && element.Name.Space != nsSASL {
		err = outOfTurn(t, element, "authenticate")
	}
	return element, err
}

// external picks which of a certificate's addresses logs in (XEP-0178 §2).
func external(t *transport, authzid []byte, proved []string) (string, error) {
	if authzid == nil {
		var err error
		if authzid, err = t.challenge(nil); err != nil {
			return "", err
		}
	}
	if len(authzid) == 0 && len(proved) == 1 {
		return proved[0], nil
	}
	if wanted, err := policy.ParseJID(string(authzid)); err == nil && slices.Contains(proved, wanted.String()) {
		return wanted.String(), nil
	}
	return "", &saslFailure{condition: "invalid-authzid", platform: proved[0], cause: "the authorization identity is not one that the certificate proves"}
}
