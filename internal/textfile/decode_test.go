package textfile_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/textfile"
)

func TestTextIsTheSameHoweverItWasSaved(t *testing.T) {
	const text = "a: é😀\nb: c\n"
	utf16With := func(order binary.AppendByteOrder, text string) (data []byte) {
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return data
	}
	for name, data := range map[string][]byte{
		"BOM":             []byte("\uFEFF" + text),
		"CRLF":            []byte(strings.ReplaceAll(text, "\n", "\r\n")),
		"CR":              []byte(strings.ReplaceAll(text, "\n", "\r")),
		"UTF-16LE":        utf16With(binary.LittleEndian, "\uFEFF"+text),
		"UTF-16BE":        utf16With(binary.BigEndian, "\uFEFF"+text),
		"UTF-16 unmarked": utf16With(binary.LittleEndian, text),
	} {
		got, err := textfile.Decode(data)
		Must(t, err)
		Equal(t, name+string(got), name+text)
	}
}

func TestACodePageIsFollowedOnlyWhereTheFileNamesIt(t *testing.T) {
	for data, want := range map[string]string{
		"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>":      "<a>é</a>",
		"<?xml version='1.0' encoding=\"Shift_JIS\"?><a>\x82\xa0</a>": "<a>あ</a>",
		"<?xml version='1.0' encoding='UTF-16'?><a>é</a>":             "<a>é</a>",
		"<?xml version='1.0' encoding='klingon'?><a/>":                `"klingon", which is not supported`,
		"a: b\nc: \xe9":         "line 2: byte 0xE9 is not UTF-8",
		"\xff\xfea\x00b":        "middle of a character",
		"\xff\xfea\x00\x00\xd8": "half a surrogate pair",
	} {
		got, err := textfile.Decode([]byte(data))
		Contains(t, fmt.Sprint(string(got), err), want)
	}
}
