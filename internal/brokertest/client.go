package brokertest

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

// Namespaces of stream negotiation.
const (
	NSTLS  = "urn:ietf:params:xml:ns:xmpp-tls"
	NSSASL = "urn:ietf:params:xml:ns:xmpp-sasl"
	NSBind = "urn:ietf:params:xml:ns:xmpp-bind"
	NSSM   = "urn:xmpp:sm:3"
)

// Client is a connection that does only what a test tells it to.
type Client struct {
	T
	Grid *Grid
	Raw  net.Conn
	Conn net.Conn
	// Bare is the platform's JID, and Address the bound one.
	Bare, Address string
	// Service is where Get and Set go.
	Service string
	// Namespace is the content namespace of its streams.
	Namespace string
	// StreamAttrs are added to the stream header.
	StreamAttrs string
	// Header is the broker's last stream header, and Features what followed it.
	Header, Features *wire.Element
	// Deaf keeps it from answering the broker's pings.
	Deaf bool
	// Received counts the stanzas that have been read.
	Received uint32

	reader *wire.Reader
	held   []*wire.Element
	ids    int
}

// Dial opens a TCP connection.
func (g *Grid) Dial() *Client { return g.DialAt(g.Address) }

// DialAt opens a TCP connection to another of the broker's addresses.
func (g *Grid) DialAt(address string) *Client {
	g.Helper()
	conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", address)
	Must(g, err)
	c := &Client{T: g.T, Grid: g, Raw: conn, Namespace: wire.NSClient, Service: policy.ServiceOf(g.Policy.Domain)}
	c.use(conn)
	g.clients = append(g.clients, c)
	return c
}

func (c *Client) use(conn net.Conn) { c.Conn, c.reader = conn, wire.NewReader(conn, 32<<20) }

// Login logs in as a platform with its certificate, and binds any resource.
func (g *Grid) Login(name string) *Client {
	g.Helper()
	return g.Authenticated(name).Bind("")
}

// Online is Login followed by initial presence.
func (g *Grid) Online(name string) *Client {
	g.Helper()
	return g.Login(name).Available()
}

// Authenticated stops short of binding a resource.
func (g *Grid) Authenticated(name string) *Client {
	g.Helper()
	return g.Dial().StartTLS(g.Keys[name]).External()
}

// Send writes markup.
func (c *Client) Send(format string, args ...any) {
	c.Helper()
	if len(args) > 0 {
		format = fmt.Sprintf(format, args...)
	}
	_, err := io.WriteString(c.Conn, format)
	Must(c, err)
}

// ReadHeader reads the broker's stream header.
func (c *Client) ReadHeader() {
	c.Helper()
	Must(c, c.Raw.SetReadDeadline(time.Now().Add(patience)))
	var err error
	c.Header, err = c.reader.Header()
	Must(c, err)
}

// Open starts a stream, and reads the features.
func (c *Client) Open() *Client {
	c.Helper()
	c.Send("<?xml version='1.0'?><stream:stream xmlns='%s' xmlns:stream='%s' to='%s' version='1.0' %s>",
		c.Namespace, wire.NSStream, c.Grid.Policy.Domain, c.StreamAttrs)
	c.ReadHeader()
	c.Features = c.Expect("features")
	return c
}

// TLSConfig verifies the broker, and shows pair unless that is nil.
func (g *Grid) TLSConfig(pair *pki.Pair) *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: g.Policy.Domain, RootCAs: x509.NewCertPool()}
	if config.RootCAs.AddCert(g.CA.Leaf); pair != nil {
		config.Certificates = []tls.Certificate{pair.Certificate}
	}
	return config
}

// StartTLS negotiates TLS, and opens the next stream.
func (c *Client) StartTLS(pair *pki.Pair) *Client {
	c.Helper()
	c.Open().Send("<starttls xmlns='%s'/>", NSTLS)
	c.Expect("proceed")
	return c.Handshake(c.Grid.TLSConfig(pair)).Open()
}

// Handshake starts TLS at once.
func (c *Client) Handshake(config *tls.Config) *Client {
	c.Helper()
	conn := tls.Client(c.Raw, config)
	Must(c, conn.HandshakeContext(context.Background()))
	c.use(conn)
	return c
}

// External authenticates with the certificate, and opens the next stream.
func (c *Client) External() *Client {
	c.Helper()
	c.Send("<auth xmlns='%s' mechanism='EXTERNAL'>=</auth>", NSSASL)
	c.Expect("success")
	return c.Open()
}

// Bind binds a resource.
func (c *Client) Bind(resource string) *Client {
	c.Helper()
	var b wire.Buffer
	answer := c.IQ("set", "", string(*b.Open("bind", "xmlns", NSBind).Leaf("resource", resource).Close("bind")))
	c.Address = c.ok(answer).Child(NSBind, "jid").Text()
	c.Bare = policy.Bare(c.Address)
	return c
}

// Available sends presence, and waits until the broker has acted on it.
func (c *Client) Available() *Client {
	c.Helper()
	c.Send("<presence/>")
	c.Sync()
	return c
}

// Sync returns once the broker has handled all that was sent.
func (c *Client) Sync() {
	c.Helper()
	c.ok(c.IQ("get", c.Grid.Policy.Domain, "<ping xmlns='urn:xmpp:ping'/>"))
}

// TryRead returns the next element from the connection.
func (c *Client) TryRead() (*wire.Element, error) {
	_ = c.Raw.SetReadDeadline(time.Now().Add(patience)) // the read reports a closed connection
	element, err := c.reader.Next()
	if err == nil && element.Name.Space == wire.NSClient {
		c.Received++
	}
	return element, err
}

// read answers the broker's pings, and passes over them and its requests for acks.
func (c *Client) read() *wire.Element {
	c.Helper()
	for {
		element, err := c.TryRead()
		Must(c, err)
		ping := element.Attr("type") == "get" && element.Attr("from") == c.Grid.Policy.Domain
		if ping && !c.Deaf {
			c.Send("<iq type='result' id='%s' to='%s'/>", element.Attr("id"), element.Attr("from"))
		}
		if !ping && !element.Is(NSSM, "r") {
			return element
		}
	}
}

// Await returns the first element that matches, and holds back those before it.
func (c *Client) Await(matches func(*wire.Element) bool) *wire.Element {
	c.Helper()
	for i := 0; ; i++ {
		if i == len(c.held) {
			c.held = append(c.held, c.read())
		}
		element := c.held[i]
		if matches(element) {
			if i == 0 {
				c.held = c.held[1:]
			} else {
				c.held = append(c.held[:i], c.held[i+1:]...)
			}
			return element
		} else if element.Is(wire.NSStream, "error") || element.Is(NSSASL, "failure") {
			c.Fatalf("unexpected %s", element.Raw())
		}
	}
}

// Expect returns the next element with the given name.
func (c *Client) Expect(name string) *wire.Element {
	c.Helper()
	return c.Await(func(e *wire.Element) bool { return e.Name.Local == name })
}

// IQ sends a request, and returns its answer.
func (c *Client) IQ(kind, to, body string) *wire.Element {
	c.Helper()
	c.ids++
	id := "q" + strconv.Itoa(c.ids)
	var b wire.Buffer
	c.Send(string(*b.Open("iq", "type", kind, "id", id, "to", to).Raw(body).Close("iq")))
	return c.Await(func(e *wire.Element) bool {
		return e.Name.Local == "iq" && e.Attr("id") == id && (e.Attr("type") == "result" || e.Attr("type") == "error")
	})
}

func (c *Client) ok(answer *wire.Element) *wire.Element {
	if answer.Attr("type") != "result" {
		c.Helper()
		c.Fatalf("refused: %s", answer.Raw())
	}
	return answer.First()
}

// Outcome returns "ok", or an error's type, condition and application condition.
func Outcome(stanza *wire.Element) string {
	if stanza.Attr("type") != "error" {
		return "ok"
	}
	e := stanza.Child(stanza.Name.Space, "error")
	words := []string{e.Attr("type")}
	for _, child := range e.Children {
		if child.Name.Local != "text" {
			words = append(words, child.Name.Local)
		}
	}
	return strings.Join(words, " ")
}

// Ended expects a stream error and then the end of the stream, and returns the error's text.
func (c *Client) Ended(condition string) string {
	c.Helper()
	got, text := wire.ReadError(c.Await(func(e *wire.Element) bool { return e.Is(wire.NSStream, "error") }))
	if _, err := c.TryRead(); got != condition || err != wire.ErrClosed { //nolint:errorlint // it is not wrapped
		c.Fatalf("the stream ended with %s (%s) and then %v, and should have with %s", got, text, err, condition)
	}
	return text
}

// Close ends the stream as RFC 6120 §4.4 says, and waits until the broker has let go.
func (c *Client) Close() {
	c.Helper()
	c.Send("</stream:stream>")
	_, err := io.Copy(io.Discard, c.Conn)
	Must(c, err)
	_, _ = io.Copy(io.Discard, c.Raw)
	Must(c, c.Raw.Close())
}

// Drop breaks the connection.
func (c *Client) Drop() {
	if tcp, ok := c.Raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Raw.Close()
}
