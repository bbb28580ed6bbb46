// Package textfile reads text as people save it, and returns it as plain UTF-8.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize bounds a file.
const MaxSize = 128 << 20

// Stdin is the name that stands for standard input.
const Stdin = "-"

// Read returns the text of a file, or of stdin if name is Stdin.
func Read(name string, stdin io.Reader) ([]byte, error) {
	if name != Stdin {
		file, err := os.Open(name)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		stdin = file
	}
	data, err := io.ReadAll(io.LimitReader(stdin, MaxSize+1))
	if err == nil && len(data) > MaxSize {
		err = fmt.Errorf("it is larger than the limit of %d MiB", MaxSize>>20)
	}
	if err == nil {
		data, err = Decode(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", Name(name), err)
	}
	return data, nil
}

// Name returns how messages call a file.
func Name(name string) string {
	if name == Stdin {
		return "standard input"
	}
	return name
}

var (
	declaration = regexp.MustCompile(`\A\s*<\?xml\s[^>]*?encoding\s*=\s*["']([^"']+)["']`)
	lineEnds    = regexp.MustCompile(`\r+\n|\r`)
)

// Decode follows a byte-order mark, the look of UTF-16, or an XML declaration,
// and makes every line end a line feed. It does not guess at a code page.
func Decode(data []byte) (text []byte, err error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("\xFF\xFE\x00\x00"), starts("\x00\x00\xFE\xFF"):
		text, err = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder().Bytes(data)
	case starts("\xFF\xFE"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		text, err = fromUTF16(data, binary.LittleEndian)
	case starts("\xFE\xFF"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		text, err = fromUTF16(data, binary.BigEndian)
	default:
		text, err = fromDeclared(data)
	}
	if err != nil {
		return nil, err
	}
	// Files that were joined with cat have a mark at the start of each.
	text = bytes.ReplaceAll(bytes.TrimLeft(text, "\uFEFF"), []byte("\n\uFEFF"), []byte("\n"))
	text = bytes.TrimRight(text, "\x1A") // the end-of-file mark of DOS
	if bytes.IndexByte(text, '\r') >= 0 {
		text = lineEnds.ReplaceAll(text, []byte("\n"))
	}
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return nil, fmt.Errorf("line %d: byte 0x%02X is not UTF-8, and the file does not name its encoding; save it as UTF-8",
				1+bytes.Count(text[:at], []byte("\n")), text[at])
		}
		at += size
	}
	return text, nil
}

func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, error) {
	if len(data)%2 != 0 {
		return nil, errors.New("it looks like UTF-16, but ends in the middle of a character")
	}
	text := make([]byte, 0, len(data)/2)
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if data = data[2:]; len(data) == 0 || utf16.DecodeRune(r, rune(order.Uint16(data))) == utf8.RuneError {
				return nil, fmt.Errorf("line %d: it looks like UTF-16, but has half a surrogate pair", 1+bytes.Count(text, []byte("\n")))
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data)))
		}
		text = utf8.AppendRune(text, r)
	}
	return text, nil
}

// fromDeclared ignores a declaration of Unicode: one that could be read as ASCII
// is in UTF-8, whatever it says.
func fromDeclared(data []byte) ([]byte, error) {
	match := declaration.FindSubmatch(data)
	if match == nil || strings.HasPrefix(strings.ToLower(string(match[1])), "utf") {
		return data, nil
	}
	name := string(match[1])
	encoding, err := htmlindex.Get(name)
	if err != nil {
		if encoding, err = ianaindex.IANA.Encoding(name); err != nil || encoding == nil {
			return nil, fmt.Errorf("its XML declaration names the encoding %.40q, which is not supported; save it as UTF-8", name)
		}
	}
	text, err := encoding.NewDecoder().Bytes(data)
	if at := bytes.IndexRune(text, utf8.RuneError); err == nil && at >= 0 {
		err = fmt.Errorf("line %d is not valid %s, which its XML declaration names", 1+bytes.Count(text[:at], []byte("\n")), name)
	}
	return text, err
}
