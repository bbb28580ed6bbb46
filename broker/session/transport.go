package session

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// preLoginStanzaSize is the least that RFC 6120 §13.12 lets a server accept.
	preLoginStanzaSize = 10_000
	// writeTimeout ends a connection whose reader takes nothing at all for this long.
	writeTimeout = 10 * time.Minute
	// lingerTimeout is how long the other side has to read our last words and close.
	lingerTimeout = 2 * time.Second
	// tlsRecordSize is the most that one record holds.
	tlsRecordSize = 16 << 10
	// tlsHandshakeRecord is the first byte of direct TLS. XML cannot start with it.
	tlsHandshakeRecord = 0x16
)

// transport is one TCP connection, and the XML streams over it.
type transport struct {
	raw    net.Conn
	socket socket   // over raw
	conn   net.Conn // socket, or TLS over it
	tls    *tls.Conn
	reader *wire.Reader
	// namespace is the content namespace, and domain ours.
	namespace, domain string
	// opened is set once our header of the current stream is written.
	opened bool
	// handshaking is set while nothing but TLS may be written.
	handshaking bool
	recording   recording
	dismissed   atomic.Pointer[wire.StreamError]
	// farewellAt is how many bytes were written before the farewell.
	farewellAt atomic.Int64
	// done is closed when the reader of a session has left the transport.
	done chan struct{}
}

func newTransport(conn net.Conn, namespace, domain string) *transport {
	t := &transport{raw: conn, socket: socket{Conn: conn}, namespace: namespace, domain: domain, done: make(chan struct{})}
	t.use(&t.socket)
	return t
}

// use starts over on conn. What the old reader had buffered is dropped, so that
// nothing sent before TLS counts as sent under it.
func (t *transport) use(conn net.Conn) {
	t.conn, t.reader, t.opened = conn, wire.NewReader(conn, preLoginStanzaSize), false
}

// acceptTLS runs the server's side of a handshake, after startsWithTLS.
func (t *transport) acceptTLS(config *tls.Config) error {
	config = config.Clone()
	t.socket.recording, config.KeyLogWriter = &t.recording, &t.recording
	defer func() { t.socket.recording = nil }()
	return t.handshake(tls.Server(&t.socket, config))
}

// startsWithTLS waits for the first byte, and puts it back.
func (t *transport) startsWithTLS() (bool, error) {
	first := make([]byte, 1)
	if _, err := io.ReadFull(t.raw, first); err != nil {
		return false, err
	}
	t.socket.first = first
	return first[0] == tlsHandshakeRecord, nil
}

func (t *transport) handshake(conn *tls.Conn) error {
	t.handshaking = true
	if err := conn.Handshake(); err != nil { //nolint:noctx // the connection has a deadline
		return err
	}
	t.handshaking, t.tls = false, conn
	t.use(conn)
	return nil
}

func (t *transport) peerCertificates() []*x509.Certificate {
	return t.tls.ConnectionState().PeerCertificates
}

func (t *transport) remote() string { return t.raw.RemoteAddr().String() }

// Setting a deadline fails only on a closed connection, as the next use will too.
func (t *transport) setDeadline(at time.Time)      { _ = t.raw.SetDeadline(at) }
func (t *transport) setReadDeadline(at time.Time)  { _ = t.raw.SetReadDeadline(at) }
func (t *transport) setWriteDeadline(at time.Time) { _ = t.raw.SetWriteDeadline(at) }

// dismiss interrupts the negotiation, which then ends with the given error.
func (t *transport) dismiss(farewell *wire.StreamError) {
	t.dismissed.Store(farewell)
	t.setDeadline(time.Now())
}

func (t *transport) write(b []byte) error {
	if len(b) <= tlsRecordSize {
		_, err := t.conn.Write(b)
		return err
	}
	for part := range slices.Chunk(b, 2*writeSize) {
		t.socket.gather()
		_, err := t.conn.Write(part)
		if err = errors.Join(err, t.socket.flush()); err != nil {
			return err
		}
	}
	return nil
}

// header returns our stream header. id is empty if we initiate the stream.
func (t *transport) header(to, id string) *wire.Buffer {
	t.opened = true
	b := wire.Buffer("<?xml version='1.0'?>")
	return b.Open("stream:stream", "xmlns", t.namespace, "xmlns:stream", wire.NSStream,
		"from", t.domain, "to", to, "id", id, "version", "1.0", "xml:lang", "en")
}

// sayFarewell ends our stream, with an error if there is one, and our half of
// the connection.
func (t *transport) sayFarewell(farewell *wire.StreamError) error {
	if t.handshaking {
		return errors.ErrUnsupported
	}
	t.farewellAt.Store(t.socket.written.Load())
	b := new(wire.Buffer)
	if !t.opened { // RFC 6120 §4.9.1.2
		b = t.header("", rand.Text())
	}
	if farewell != nil {
		b.StreamError(farewell)
	}
	if err := t.write(*b.Close("stream:stream")); err != nil {
		return err
	}
	// The other side may be gone by now, having read all that it needed.
	if t.tls != nil {
		_ = t.tls.CloseWrite()
	}
	if tcp, ok := t.raw.(*net.TCPConn); ok {
		_ = tcp.CloseWrite()
	}
	return nil
}

// drain reads until the other side closes or the deadline passes: closing with
// unread input would reset the connection and could destroy our last words. It
// reports whether the other side closed with nothing before those unread, which
// resets the connection, or still on its way.
func (t *transport) drain() bool {
	_, err := io.Copy(io.Discard, struct{ io.Reader }{t.raw})
	const fin = 1
	return err == nil && unacknowledged(t.raw) <= t.socket.written.Load()-t.farewellAt.Load()+fin
}

func (t *transport) close() { _ = t.raw.Close() }

// abort also discards what the kernel has not yet sent.
func (t *transport) abort() {
	if tcp, ok := t.raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	t.close()
}
