package wire

import "fmt"

// StreamError ends a stream (RFC 6120 §4.9).
type StreamError struct {
	Condition string
	Text      string
	Detail    string // markup: an application-specific condition
}

// StreamErrorf returns a StreamError with a formatted text.
func StreamErrorf(condition, format string, args ...any) *StreamError {
	return &StreamError{Condition: condition, Text: fmt.Sprintf(format, args...)}
}

func (e *StreamError) Error() string { return describe(e.Condition, e.Text) }

// StreamError writes e. The caller closes the stream.
func (b *Buffer) StreamError(e *StreamError) *Buffer {
	return b.Open("stream:error").condition(NSStreamErrors, e.Condition, e.Text).Raw(e.Detail).Close("stream:error")
}

// StanzaError refuses one stanza (RFC 6120 §8.3).
type StanzaError struct {
	Type      string // auth, cancel, modify or wait
	Condition string
	Text      string
	Detail    string // markup: an application-specific condition
}

// StanzaErrorf returns a StanzaError with a formatted text.
func StanzaErrorf(errorType, condition, format string, args ...any) *StanzaError {
	return &StanzaError{Type: errorType, Condition: condition, Text: fmt.Sprintf(format, args...)}
}

func (e *StanzaError) Error() string { return describe(e.Condition, e.Text) }

// StanzaError writes the <error/> child of a stanza.
func (b *Buffer) StanzaError(e *StanzaError) *Buffer {
	return b.Open("error", "type", e.Type).condition(NSStanzaErrors, e.Condition, e.Text).Raw(e.Detail).Close("error")
}

// Bounce returns the error stanza that answers the given one.
func Bounce(stanza *Element, from, to string, e *StanzaError) []byte {
	var b Buffer
	return *b.openAnswer(stanza, "error", from, to).StanzaError(e).Close(stanza.Name.Local)
}

// Result returns the IQ result that answers the given IQ.
func Result(iq *Element, from, to string, body []byte) []byte {
	b := make(Buffer, 0, len(body)+160)
	return *b.openAnswer(iq, "result", from, to).Append(body).Close("iq")
}

// openAnswer gives an IQ an id even if that is empty (RFC 6120 §8.3.1).
func (b *Buffer) openAnswer(stanza *Element, kind, from, to string) *Buffer {
	b.Begin(stanza.Name.Local, "type", kind)
	if id, given := stanza.Lookup("", "id"); given || stanza.Name.Local == "iq" {
		b.attr("id", id)
	}
	return b.Attrs("from", from, "to", to).Raw(">")
}

// ReadError returns the condition and the text of a stream or stanza error.
func ReadError(e *Element) (condition, text string) {
	condition = "undefined-condition"
	if e == nil {
		return condition, ""
	}
	for _, c := range e.Children {
		switch {
		case c.Name.Space != NSStreamErrors && c.Name.Space != NSStanzaErrors:
		case c.Name.Local == "text":
			text = c.Text()
		default:
			condition = c.Name.Local
		}
	}
	return condition, text
}

func (b *Buffer) condition(space, condition, text string) *Buffer {
	b.Empty(condition, "xmlns", space)
	if text != "" {
		b.Leaf("text", text, "xmlns", space, "xml:lang", "en")
	}
	return b
}

func describe(condition, text string) string {
	if text == "" {
		return condition
	}
	return condition + ": " + text
}
