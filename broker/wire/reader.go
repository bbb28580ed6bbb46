package wire

import (
	"bufio"
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
)

// Limits on the shape of a stanza.
const (
	MaxDepth      = 64
	MaxAttributes = 256
	// MaxDeclarations bounds the namespace declarations in scope at once. They
	// all fit on the one element that encloses a payload when it is passed on.
	MaxDeclarations = 200
)

// ErrClosed reports that the other side ended its stream with a closing tag.
var ErrClosed = errors.New("the stream was closed")

// Reader frames an XML stream. Apart from errors of the underlying reader and
// ErrClosed, its errors are of type *StreamError.
type Reader struct {
	in     *bufio.Reader
	limit  int
	header *Element
	// slack is allowed on top of MaxDeclarations.
	slack int
}

// NewReader returns a Reader that refuses a stanza of more than limit bytes.
func NewReader(r io.Reader, limit int) *Reader {
	// The buffer is small because an idle connection holds it, and TLS buffers too.
	return &Reader{in: bufio.NewReaderSize(r, 512), limit: limit}
}

// SetLimit changes the size limit from the next stanza on.
func (r *Reader) SetLimit(limit int) { r.limit = limit }

// AllowEnvelope makes room for the few declarations that a broker adds around a
// payload, so that whatever it has accepted can be read when it is passed on.
func (r *Reader) AllowEnvelope() { r.slack = 16 }

// Wait blocks until more than white space has arrived. White space between
// stanzas keeps a connection alive and counts towards no limit.
func (r *Reader) Wait() error {
	for {
		c, err := r.in.ReadByte()
		if err != nil {
			return err
		}
		if !isSpace(c) {
			return r.in.UnreadByte()
		}
	}
}

// Header reads a stream header, with its XML declaration if it has one.
func (r *Reader) Header() (*Element, error) {
	r.header = nil
	p := r.newParser()
	defer p.release()
	for declared := false; ; declared = true {
		if err := r.atTag(); err != nil {
			return nil, err
		}
		token, raw, err := p.token()
		if err != nil {
			return nil, err
		}
		if pi, ok := token.(xml.ProcInst); ok && pi.Target == "xml" && !declared {
			continue
		}
		if _, ok := token.(xml.StartElement); !ok {
			return nil, unexpected(token)
		}
		if err := p.consume(token, raw); err != nil {
			return nil, err
		}
		r.header = p.root
		return p.root, nil
	}
}

// Next reads one child of the stream.
func (r *Reader) Next() (*Element, error) {
	if err := r.atTag(); err != nil {
		return nil, err
	}
	p := r.newParser()
	defer p.release()
	for p.root == nil || len(p.open) > 0 {
		token, raw, err := p.token()
		if err != nil {
			return nil, err
		}
		if err := p.consume(token, raw); err != nil {
			return nil, err
		}
	}
	*p.root.source = bytes.Clone(p.raw)
	return p.root, nil
}

// atTag refuses text between stanzas without waiting for its end.
func (r *Reader) atTag() error {
	if err := r.Wait(); err != nil {
		return err
	}
	switch next, _ := r.in.Peek(1); next[0] { // Wait left a byte in the buffer
	case '<':
		return nil
	case 0x00, 0xFE, 0xFF:
		return errEncoding
	default:
		return StreamErrorf("not-well-formed", "text outside of a stanza")
	}
}

// Resume makes the Reader carry on in a stream whose header was read elsewhere.
func (r *Reader) Resume(contentNamespace string) {
	r.header = &Element{
		Name: xml.Name{Space: NSStream, Local: "stream"}, Prefix: "stream",
		declared: []binding{{"", contentNamespace}, {"stream", NSStream}},
	}
}

// Parse reads a single element under the same rules as a stanza.
func Parse(document []byte) (*Element, error) {
	r := NewReader(bytes.NewReader(document), len(document)+1)
	root, err := r.Next()
	if errors.Is(err, io.EOF) {
		return nil, StreamErrorf("not-well-formed", "the XML ends too soon")
	}
	if err == nil && r.Wait() == nil {
		return nil, StreamErrorf("not-well-formed", "there is more after the root element")
	}
	return root, err
}

var errEncoding = StreamErrorf("unsupported-encoding", "a stream must be UTF-8")

var parsers = sync.Pool{New: func() any { return new(parser) }}

func (r *Reader) newParser() *parser {
	p, _ := parsers.Get().(*parser)
	p.reader = r
	if r.header != nil {
		p.scope = append(p.scope, r.header.declared...)
	}
	p.decoder = xml.NewDecoder(p)
	p.decoder.CharsetReader = func(string, io.Reader) (io.Reader, error) { return nil, errEncoding }
	return p
}

func (p *parser) release() {
	if cap(p.raw) <= 64<<10 {
		clear(p.open[:cap(p.open)])
		*p = parser{raw: p.raw[:0], open: p.open[:0], scope: p.scope[:0]}
		parsers.Put(p)
	}
}

// ReadByte feeds the decoder, which reads no further than the token it is on.
func (p *parser) ReadByte() (byte, error) {
	if len(p.raw) >= p.reader.limit {
		tooBig := StreamErrorf("policy-violation", "the stanza is larger than the limit of %d bytes (maxStanzaSize)", p.reader.limit)
		tooBig.Detail = "<stanza-too-big xmlns='urn:xmpp:errors'/>"
		p.readErr = tooBig
		return 0, tooBig
	}
	c, err := p.reader.in.ReadByte()
	if err != nil {
		p.readErr = err
		return 0, err
	}
	p.raw = append(p.raw, c)
	return c, nil
}

// Read is never called, as the decoder prefers ReadByte, but its type asks for it.
func (p *parser) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

// token returns the next token and the bytes it was read from.
func (p *parser) token() (xml.Token, []byte, error) {
	start := p.decoder.InputOffset()
	token, err := p.decoder.RawToken()
	switch {
	case p.readErr != nil:
		return nil, nil, p.readErr
	case errors.Is(err, errEncoding):
		return nil, nil, errEncoding
	case err != nil:
		return nil, nil, syntaxError(err)
	}
	return token, p.raw[start:p.decoder.InputOffset()], nil
}

func syntaxError(err error) *StreamError {
	message := err.Error()
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		message = syntax.Msg
	}
	condition := "not-well-formed"
	switch {
	case message == "invalid UTF-8":
		condition = "unsupported-encoding"
	case strings.HasPrefix(message, "invalid character entity") && strings.HasSuffix(message, ";") && !strings.Contains(message, "&#"):
		condition = "restricted-xml"
	}
	return StreamErrorf(condition, "%.200s", message)
}

func unexpected(token xml.Token) *StreamError {
	switch token.(type) {
	case xml.Comment, xml.ProcInst, xml.Directive:
		return StreamErrorf("restricted-xml", "XMPP allows no comments, processing instructions or DTDs (RFC 6120 §11.1)")
	default:
		return StreamErrorf("not-well-formed", "expected a start tag")
	}
}

func isSpace(c byte) bool { return slices.Contains([]byte(" \t\r\n"), c) }

func isLetter(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' }
