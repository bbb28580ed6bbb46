package session

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	dialTimeout = 10 * time.Second
	peerPort    = "5269"
	// maxTargets bounds the SRV records that are tried.
	maxTargets = 8
)

// addressesOf follows RFC 6120 §3.2. A peer's service is looked for at its own
// records, and then wherever its domain is.
func (s *Server) addressesOf(ctx context.Context, name string, peer *policy.Peer) ([]string, error) {
	if peer.Address != "" {
		return []string{peer.Address}, nil
	}
	var host string
	for _, candidate := range slices.Compact([]string{name, peer.Domain}) {
		host, _ = idna.ToASCII(candidate) // it was normalised from ASCII
		_, records, _ := s.options.Resolver.LookupSRV(ctx, "xmpp-server", "tcp", host+".")
		var addresses []string
		for _, record := range records[:min(len(records), maxTargets)] {
			if record.Target == "." {
				return nil, errors.New("its DNS says that it has no XMPP server")
			}
			addresses = append(addresses, net.JoinHostPort(record.Target, strconv.Itoa(int(record.Port))))
		}
		if addresses != nil {
			return addresses, nil
		}
	}
	return []string{net.JoinHostPort(host+".", peerPort)}, nil
}

// dialPeer returns a stream that is ready for stanzas.
func (s *Server) dialPeer(ctx context.Context, r route, peer *policy.Peer) (*transport, error) {
	addresses, err := s.addressesOf(ctx, r.to, peer)
	for _, address := range addresses {
		var conn net.Conn
		if conn, err = (&net.Dialer{Timeout: dialTimeout, Resolver: s.options.Resolver}).DialContext(ctx, "tcp", address); err != nil {
			continue
		}
		t := newTransport(conn, wire.NSServer, r.from)
		t.setDeadline(time.Now().Add(dialTimeout))
		keep := context.AfterFunc(ctx, t.close)
		if err = s.initiate(t, r.to, peer); keep() && err == nil {
			t.setDeadline(time.Time{})
			return t, nil
		}
		t.close()
	}
	return nil, cmp.Or(ctx.Err(), err)
}

// initiate verifies the peer before it shows anything but our certificate.
func (s *Server) initiate(t *transport, to string, peer *policy.Peer) error {
	if _, err := t.initiateStream(to); err != nil {
		return err
	}
	// TLS is tried even if it is not offered, since that may have been stripped (RFC 7590 §3.1).
	if err := t.exchange("<starttls xmlns='"+nsTLS+"'/>", "proceed"); err != nil {
		return fmt.Errorf("it does not start TLS: %w", err)
	}
	host, _ := idna.ToASCII(to) // it was normalised from ASCII
	err := t.handshake(tls.Client(&t.socket, &tls.Config{
		MinVersion: tls.VersionTLS12, ServerName: host, CipherSuites: s.options.TLS.CipherSuites,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection checks against this peer's own CAs
		VerifyConnection: func(state tls.ConnectionState) error {
			return peer.Verify(to, state.PeerCertificates, time.Now())
		},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return s.options.TLS.GetCertificate(&tls.ClientHelloInfo{})
		},
	}))
	if err != nil {
		return err
	}
	features, err := t.initiateStream(to)
	if err != nil {
		return err
	}
	offered := features.Child(nsSASL, "mechanisms").All(nsSASL, "mechanism")
	if !slices.ContainsFunc(offered, func(m *wire.Element) bool { return strings.TrimSpace(m.Text()) == "EXTERNAL" }) {
		return errors.New("it does not accept our certificate; does it trust this grid's CA?")
	}
	if err := t.exchange("<auth xmlns='"+nsSASL+"' mechanism='EXTERNAL'>"+base64.StdEncoding.EncodeToString([]byte(t.domain))+"</auth>", "success"); err != nil {
		return err
	}
	_, err = t.initiateStream(to)
	return err
}

func (t *transport) initiateStream(to string) (features *wire.Element, err error) {
	if err := t.write(*t.header(to, "")); err != nil {
		return nil, err
	}
	if _, err := t.reader.Header(); err != nil {
		return nil, err
	}
	return t.expect("features")
}

func (t *transport) exchange(markup, expected string) error {
	err := t.write([]byte(markup))
	if err == nil {
		_, err = t.expect(expected)
	}
	return err
}

func (t *transport) expect(name string) (*wire.Element, error) {
	element, err := t.reader.Next()
	switch {
	case err != nil:
		return nil, err
	case element.Is(wire.NSStream, "error"):
		condition, text := wire.ReadError(element)
		return nil, fmt.Errorf("it ended the stream with %.50s: %.200q", condition, text)
	case element.Name.Local != name:
		return nil, fmt.Errorf("it sent <%.50s/> in place of <%s/>", element.Name.Local, name)
	}
	return element, nil
}

// awaitEnd reads a stream of ours, on which the other side has nothing to say but its end.
func (t *transport) awaitEnd() error {
	_, err := t.expect("stream:error")
	return err
}
