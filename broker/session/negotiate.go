package session

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsTLS     = "urn:ietf:params:xml:ns:xmpp-tls"
	nsBind    = "urn:ietf:params:xml:ns:xmpp-bind"
	nsSession = "urn:ietf:params:xml:ns:xmpp-session"
)

// logIn takes a client from its first byte to a session.
func (s *Server) logIn(t *transport) error {
	if err := s.secure(t); err != nil {
		return err
	}
	login, err := s.authenticate(t)
	if err != nil {
		return err
	}
	return s.bind(t, login)
}

// openStream reads and checks the other side's header (RFC 6120 §4.7), and
// returns who it claims to be. answer completes our side.
func (s *Server) openStream(t *transport) (claimed string, err error) {
	t.opened = false
	header, err := t.reader.Header()
	if err != nil {
		return "", err
	}
	content, declared := header.DefaultNamespace()
	switch major, _, _ := strings.Cut(header.Attr("version"), "."); {
	case header.Name.Space != wire.NSStream, declared && content != t.namespace && content != wire.NSStream:
		return "", wire.StreamErrorf("invalid-namespace", "expected a stream in %s with content in %s", wire.NSStream, t.namespace)
	case header.Name.Local != "stream":
		return "", wire.StreamErrorf("bad-format", "the root element must be <stream/>")
	case !atLeastOne(major):
		return "", wire.StreamErrorf("unsupported-version", "this server needs version='1.0'")
	}
	if to := header.Attr("to"); to != "" {
		rules := s.topics.Rules()
		host, err := policy.ParseJID(to)
		if err != nil || host.String() != rules.Domain && (t.namespace != wire.NSServer || host.String() != rules.Service) {
			return "", wire.StreamErrorf("host-unknown", "this server is %s", rules.Domain)
		}
		t.domain = host.String()
	}
	if header.Attr("from") == "" {
		return "", nil
	}
	from, err := policy.ParseJID(header.Attr("from"))
	if err != nil {
		return "", wire.StreamErrorf("invalid-from", "the stream's from attribute is not an address")
	}
	return from.Bare().String(), nil
}

func atLeastOne(number string) bool {
	n, err := strconv.Atoi(number)
	return err == nil && n >= 1
}

func (t *transport) answer(to string, features []byte) error {
	return t.write(*t.header(to, rand.Text()).Open("stream:features").Append(features).Close("stream:features"))
}

// next reads an element during negotiation.
func (t *transport) next() (*wire.Element, error) {
	element, err := t.reader.Next()
	if err == nil && element.Is(wire.NSStream, "error") {
		return nil, wire.ErrClosed
	}
	return element, err
}

func isStanza(element *wire.Element, namespace string) bool {
	return element.Is(namespace, "iq") || element.Is(namespace, "message") || element.Is(namespace, "presence")
}

// outOfTurn is the error for an element that negotiation has no place for.
func outOfTurn(t *transport, element *wire.Element, first string) error {
	if isStanza(element, t.namespace) {
		return wire.StreamErrorf("not-authorized", "%s before sending stanzas", first)
	}
	return wire.StreamErrorf("unsupported-stanza-type", "<%.50s/> is not expected; %s first", element.Name.Local, first)
}

// secure puts TLS on the connection, directly or by STARTTLS (RFC 6120 §5).
func (s *Server) secure(t *transport) error {
	direct, err := t.startsWithTLS()
	if err == nil && !direct {
		err = s.startTLS(t)
	}
	if err != nil {
		return err
	}
	err = t.acceptTLS(s.options.TLS)
	if _, broken := errors.AsType[net.Error](err); err != nil && !broken && !errors.Is(err, io.EOF) {
		s.record(audit.Event{Action: "login", Remote: t.remote()}, policy.Refuse("tls", "%s", err))
	}
	return err
}

func (s *Server) startTLS(t *transport) error {
	claimed, err := s.openStream(t)
	if err != nil {
		return err
	}
	if err := t.answer(claimed, []byte("<starttls xmlns='"+nsTLS+"'><required/></starttls>")); err != nil {
		return err
	}
	for range maxAttempts {
		element, err := t.next()
		switch {
		case err != nil:
			return err
		case element.Is(nsTLS, "starttls"):
			return t.write([]byte("<proceed xmlns='" + nsTLS + "'/>"))
		case !element.Is(nsSASL, "auth"):
			return outOfTurn(t, element, "start TLS")
		}
		if err := t.write((&saslFailure{condition: "encryption-required"}).markup()); err != nil {
			return err
		}
	}
	return wire.StreamErrorf("policy-violation", "TLS is required")
}

const bindFeatures = "<bind xmlns='" + nsBind + "'/><session xmlns='" + nsSession + "'><optional/></session><sm xmlns='" + nsSM + "'/>"

// bind starts a session (RFC 6120 §7), or resumes one.
func (s *Server) bind(t *transport, login login) error {
	claimed, err := s.openStream(t)
	if err != nil {
		return err
	} else if claimed != "" && claimed != login.platform {
		return wire.StreamErrorf("invalid-from", "the stream is from %s, but %s logged in", claimed, login.platform)
	}
	if err := t.answer(claimed, []byte(bindFeatures)); err != nil {
		return err
	}
	for range 2 * maxAttempts {
		element, err := t.next()
		if err != nil {
			return err
		}
		var refusal []byte
		switch {
		case element.Is(nsSM, "resume"):
			refusal, err = s.resume(t, login, element)
		case element.Is(nsSM, "enable"):
			refusal = smFailed("unexpected-request")
		case element.Is(wire.NSClient, "iq") && element.Attr("type") == "set" && element.First().Is(nsBind, "bind"):
			err = s.startSession(t, login, element)
			if stanzaError, ok := errors.AsType[*wire.StanzaError](err); ok {
				s.record(audit.Event{Action: "login", Platform: login.platform, Remote: t.remote()}, err)
				refusal, err = wire.Bounce(element, "", "", stanzaError), nil
			}
		default:
			return outOfTurn(t, element, "bind a resource")
		}
		if err != nil || refusal == nil {
			return err
		}
		if err := t.write(refusal); err != nil {
			return err
		}
	}
	return wire.StreamErrorf("policy-violation", "too many attempts to bind a resource")
}

func (s *Server) startSession(t *transport, login login, request *wire.Element) error {
	resource := request.First().Child(nsBind, "resource").Text()
	if resource == "" {
		resource = strings.ToLower(rand.Text()[:16])
	}
	address, err := policy.ParseJID(login.platform + "/" + resource)
	if err != nil {
		return wire.StanzaErrorf("modify", "bad-request", "the resource is not valid under RFC 7622")
	} else if address.Resourcepart() == topics.ChainResource {
		return wire.StanzaErrorf("cancel", "conflict", "that resource is kept for chains")
	}
	c := newSession(s, address.String(), login)
	if c.feed, err = s.topics.NewFeed(c.platform, c.address, c.kick); err != nil {
		return wire.StanzaErrorf("wait", "resource-constraint", "the broker's store is unavailable; try again")
	}
	var b wire.Buffer
	c.offer(&slot{markup: wire.Result(request, "", "", *b.Open("bind", "xmlns", nsBind).Leaf("jid", c.address).Close("bind"))})
	displaced, err := s.register(c)
	if err != nil {
		c.feed.Close()
		return err
	}
	if displaced != nil {
		displaced.end(errConflict, orderly)
	}
	if s.claimAddress(c) != nil {
		c.end(nil, cutOff)
		return errSuspended
	}
	s.record(audit.Event{Action: "login", Platform: c.platform, Target: c.address, Remote: t.remote(), Detail: login.mechanism}, nil)
	return c.attach(t)
}

// admit moves a connection out of the lobby and lifts its time limit.
func (s *Server) admit(t *transport) error {
	if !s.lobby.leave(t) {
		return t.dismissed.Load()
	}
	t.recording = recording{}
	t.setDeadline(time.Time{})
	return nil
}
