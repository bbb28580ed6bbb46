package wire_test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const header = "<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams'>"

var wellFormed = []string{
	"<a/>", "<a b='1' c=\"'\"\n/>", "<a>&#x10FFFF;&#9;&amp;</a>", "<a><![CDATA[&#xD800;<]]></a>", "<é:ü xmlns:é='u:u'/>",
	"<a xml:lang='en' xmlns:xml='http://www.w3.org/XML/1998/namespace'/>", "<a xmlns='u:u' xmlns:p='u:u' p:b='1' b='2'><c xmlns=''/></a>",
	"<iq xmlns:p='u:u'><item xmlns='http://jabber.org/protocol/pubsub'><p:x><y/></p:x></item></iq>",
}

// illFormed are all accepted by encoding/xml's RawToken.
var illFormed = []string{
	"<a b='1' b='2'/>", "<a xmlns:p='u:u' xmlns:q='u:u' p:b='1' q:b='2'/>", "<a xmlns='a:a' xmlns='b:b'/>", "<a b='1'c='2'/>",
	"<p:a/>", "<a p:b='1'/>", "<a><b xmlns:p='u:u'/><p:c/></a>", "<a xmlns:p=''/>", "<a xmlns:xml='u:u'/>", "<a xmlns:xmlns='u:u'/>", "<xmlns:a/>",
	"<a xmlns='http://www.w3.org/XML/1998/namespace'/>", "<a xmlns:p='http://www.w3.org/2000/xmlns/'/>", "<a xmlns='has space'/>",
	"<:a/>", "<a:/>", "<p:1 xmlns:p='u:u'/>", "<p:· xmlns:p='u:u'/>", "<a xmlns:1='u:u'/>",
	"<a>&#xD800;</a>", "<a>&#57343;</a>", "<a b='&#xDFFF;'/>", "<a></b>", "<a><b></a></b>", "<a>", "</a>", "<a/><b/>", "<a/>x", "<![CDATA[x]]>",
}

func TestOnlyNamespaceWellFormedXMLIsAccepted(t *testing.T) {
	for _, document := range wellFormed {
		root, err := wire.Parse([]byte(document))
		Must(t, err)
		Equal(t, string(root.Raw()), document)
	}
	for _, document := range illFormed {
		_, err := wire.Parse([]byte(document))
		Contains(t, document+fmt.Sprint(err), "not-well-formed")
	}
}

func TestLimitsAreExact(t *testing.T) {
	repeat := func(n int, format string) (all string) {
		for i := range n {
			all += fmt.Sprintf(format, i)
		}
		return all
	}
	for limit, document := range map[int]func(n int) string{
		wire.MaxDepth:        func(n int) string { return strings.Repeat("<a>", n) + strings.Repeat("</a>", n) },
		wire.MaxAttributes:   func(n int) string { return "<a" + repeat(n, " a%d=''") + "/>" },
		wire.MaxDeclarations: func(n int) string { return "<a" + repeat(n, " xmlns:a%d='u:u'") + "/>" },
		5000:                 func(n int) string { return "<a>" + strings.Repeat("x", n-7) + "</a>" },
	} {
		_, err := wire.NewReader(strings.NewReader(strings.Repeat(" ", 9000)+document(limit)), 5000).Next()
		Must(t, err)
		_, err = wire.NewReader(strings.NewReader(document(limit+1)), 5000).Next()
		Contains(t, fmt.Sprint(err), "policy-violation", strconv.Itoa(limit))
	}
}

func TestAnyTextSurvivesEscaping(t *testing.T) {
	const text = "<a href='x'>&amp;\"]]>\r\n\t é😀"
	var b wire.Buffer
	root, err := wire.Parse(*b.Leaf("a", text+"\x00\xff\uFFFE", "b", text))
	Must(t, err)
	Equal(t, root.Attr("b"), text)
	Equal(t, root.Text(), text+"\uFFFD\uFFFD\uFFFD")
}

// names lists each element and attribute as encoding/xml resolves them.
func names(t *testing.T, document []byte) (all []xml.Name) {
	for decoder := xml.NewDecoder(bytes.NewReader(document)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return all
		} else if err != nil {
			t.Fatalf("encoding/xml refuses %q: %v", document, err)
		}
		if start, ok := token.(xml.StartElement); ok {
			all = append(all, start.Name)
			for _, a := range start.Attr {
				if a.Name.Space != "xmlns" && a.Name.Local != "xmlns" {
					all = append(all, a.Name)
				}
			}
		}
	}
}

func readAll(t *testing.T, input io.Reader) (stanzas []*wire.Element) {
	r := wire.NewReader(input, 4096)
	_, err := r.Header()
	for err == nil {
		var stanza *wire.Element
		if stanza, err = r.Next(); err == nil {
			stanzas = append(stanzas, stanza)
		}
	}
	if _, named := errors.AsType[*wire.StreamError](err); !named && !errors.Is(err, io.EOF) && !errors.Is(err, wire.ErrClosed) {
		t.Fatalf("an error without a condition: %v", err)
	}
	return stanzas
}

// Whatever the reader accepts is a slice of its input, does not depend on how
// that was cut into packets, and means the same when it is passed on.
func FuzzReader(f *testing.F) {
	for _, document := range slices.Concat(wellFormed, illFormed) {
		f.Add([]byte(document + " " + document))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		stream := append([]byte(header), input...)
		stanzas, trickled := readAll(t, bytes.NewReader(stream)), readAll(t, iotest.OneByteReader(bytes.NewReader(stream)))
		Equal(t, len(trickled), len(stanzas))
		rest := input
		for i, stanza := range stanzas {
			var found bool
			rest, found = bytes.CutPrefix(bytes.TrimLeft(rest, " \t\r\n"), stanza.Raw())
			Equal(t, found && bytes.Equal(stanza.Raw(), trickled[i].Raw()), true)
			original := names(t, slices.Concat([]byte(header), stanza.Raw(), []byte("</stream:stream>")))
			Equal(t, original[1].Local, stanza.Name.Local)
			for _, item := range Find(stanza, "item") {
				if payload := item.First(); payload != nil && item.Is(wire.NSPubSub, "item") {
					checkPassedOn(t, payload, original)
				}
			}
		}
	})
}

func checkPassedOn(t *testing.T, payload *wire.Element, original []xml.Name) {
	notification := slices.Concat([]byte(header+"<m xmlns='u:elsewhere'><item"+payload.Inherited()+">"), payload.Raw(), []byte("</item></m></stream:stream>"))
	passed := names(t, notification)[3:]
	for i := range len(original) - len(passed) + 1 {
		if slices.Equal(original[i:i+len(passed)], passed) {
			return
		}
	}
	t.Fatalf("%s has the names %v, and had %v", notification, passed, original)
}

func BenchmarkReadingAPublish(b *testing.B) {
	stanza := []byte("<iq type='set' id='1'>" + Publication("t", "a", Payload(strings.Repeat("<Contact role='creator'>some text</Contact>", 24))) + "</iq>")
	b.SetBytes(int64(len(stanza)))
	for b.Loop() {
		if _, err := wire.Parse(stanza); err != nil {
			b.Fatal(err)
		}
	}
}

func TestADetachedElementLetsGoOfALargeStanza(t *testing.T) {
	root, err := wire.Parse([]byte("<a><b/>" + strings.Repeat(" ", 10_000) + "</a>"))
	if err != nil {
		t.Fatal(err)
	}
	if b := root.First(); string(b.Detached()) != "<b/>" || &b.Detached()[0] == &b.Raw()[0] {
		t.Errorf("%q shares its memory with the stanza", b.Detached())
	}
}
