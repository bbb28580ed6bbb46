package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"strings"
	"time"

	"github.com/xdg-go/stringprep"
	"golang.org/x/net/idna"
	"mellium.im/sasl"
	"mellium.im/xmpp"
	"mellium.im/xmpp/jid"
	"mellium.im/xmpp/stanza"
	"mellium.im/xmpp/stream"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const loginTimeout = 15 * time.Second

type settings struct {
	files             fs.FS
	where             string
	address, password string
	keepAlive         time.Duration
}

type credentials struct {
	jid              jid.JID
	address, service string
	password         string
	tls              *tls.Config
}

func (s settings) load() (credentials, error) {
	var missing error
	read := func(name string) []byte {
		data, err := fs.ReadFile(s.files, name)
		missing = cmp.Or(missing, err)
		return data
	}
	text := func(name string) string { return strings.Trim(string(read(name)), " \t\r\n\uFEFF") }
	c := credentials{address: s.address, service: text("service"), tls: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()}}
	if c.address == "" {
		c.address = text("address")
	}
	address, cas := text("jid"), text("ca.crt")
	var certificate, key string
	if s.password == "" {
		certificate, key = text("tls.crt"), text("tls.key")
	}
	if missing != nil {
		return c, fmt.Errorf("it does not hold a platform's credentials: %w", missing)
	}
	var err error
	if c.jid, err = jid.Parse(address); err != nil {
		return c, fmt.Errorf("jid: %w", err)
	}
	if c.tls.ServerName, err = idna.ToASCII(c.jid.Domainpart()); err != nil {
		return c, fmt.Errorf("jid: %w", err)
	}
	if !c.tls.RootCAs.AppendCertsFromPEM([]byte(cas)) {
		return c, errors.New("ca.crt holds no PEM certificate")
	}
	// RFC 5802 §2.2, which mellium leaves to its caller. The library's error quotes the password.
	if c.password, err = stringprep.SASLprep.Prepare(s.password); err != nil || c.password == "" && s.password != "" {
		return c, errors.New("the password holds a character that SASLprep forbids, such as a control character")
	}
	if s.password == "" {
		pair, err := tls.X509KeyPair([]byte(certificate), []byte(key))
		if err != nil {
			return c, fmt.Errorf("tls.crt and tls.key: %w", err)
		}
		c.tls.Certificates = []tls.Certificate{pair}
	}
	return c, nil
}

// external is SASL EXTERNAL (XEP-0178), which mellium does not bring.
var external = sasl.Mechanism{
	Name:  "EXTERNAL",
	Start: func(*sasl.Negotiator) (bool, []byte, any, error) { return false, nil, nil, nil },
	Next: func(*sasl.Negotiator, []byte, any) (bool, []byte, any, error) {
		return false, nil, nil, sasl.ErrTooManySteps
	},
}

func (c credentials) authentication() xmpp.StreamFeature {
	feature := xmpp.SASL("", "", external)
	if c.password != "" {
		feature = xmpp.SASL("", c.password, sasl.ScramSha256Plus, sasl.ScramSha256)
	}
	negotiate := feature.Negotiate
	feature.Negotiate = func(ctx context.Context, session *xmpp.Session, data any) (xmpp.SessionState, io.ReadWriter, error) {
		state, rw, err := negotiate(ctx, session, data)
		if err != nil && !transient(err) {
			err = fmt.Errorf("%w as %s; is its PlatformGrant ready and not revoked?", ErrNotAuthorized, session.LocalAddr().Bare())
		}
		return state, rw, err
	}
	return feature
}

// transient tells a failure of the network or of one broker from a refusal.
func transient(err error) bool {
	_, network := errors.AsType[net.Error](err)
	_, truncated := errors.AsType[*xml.SyntaxError](err)
	streamError, ended := errors.AsType[stream.Error](err)
	stanzaError, refused := errors.AsType[stanza.Error](err)
	return network || truncated || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		ended && streamError.Err != "host-unknown" || refused && stanzaError.Type == stanza.Wait
}

func dial(ctx context.Context, s settings) (*conn, error) {
	c, err := s.load()
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", s.where, err)
	}
	ctx, cancel := context.WithTimeout(ctx, loginTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", c.address)
	if err != nil {
		return nil, brokenError{err}
	}
	keep := context.AfterFunc(ctx, func() { _ = raw.Close() })
	session, err := xmpp.NewClientSession(context.WithoutCancel(ctx), c.jid, raw, xmpp.StartTLS(c.tls), c.authentication(), xmpp.BindResource())
	if !keep() {
		err = ctx.Err()
	}
	if err != nil {
		_ = raw.Close()
		if err = fmt.Errorf("logging in at %s: %w", c.address, err); transient(err) {
			err = brokenError{err}
		}
		return nil, err
	}
	// The grid sends nothing unasked to a new resource, so mellium has read no further.
	reader := wire.NewReader(session.Conn(), maxStanzaSize)
	reader.Resume(wire.NSClient)
	reader.AllowEnvelope()
	return &conn{Conn: session.Conn(), raw: raw, reader: reader, jid: c.jid.Bare().String(), service: c.service, writing: make(chan struct{}, 1)}, nil
}
