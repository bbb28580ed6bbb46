package policy_test

import (
	"fmt"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestOnlyTheStarIsSpecialInAPattern(t *testing.T) {
	for _, c := range []struct {
		pattern, node string
		want          bool
	}{
		{"a", "a", true}, {"a", "ab", false}, {"a", "A", false}, {"*", "a/b", true}, {"a*", "a", true}, {"a*", "ba", false},
		{"*a", "ab", false}, {"a*a", "a", false}, {"a*b*c", "a-c-b-c", true}, {"a*b*c", "a-c-b", false}, {"**", "a", true},
		{"a?", "ab", false}, {"[a]", "a", false}, {"[a]", "[a]", true},
	} {
		Equal(t, fmt.Sprint(c.pattern, " ", c.node, policy.Match(c.pattern, c.node)), fmt.Sprint(c.pattern, " ", c.node, c.want))
	}
}

func TestAddressesAreNormalisedByRFC7622(t *testing.T) {
	for text, want := range map[string]string{
		"SIEM@Grid.Example./Res":  "siem@grid.example/Res",
		"ｓｉｅｍ@grid.example":       "siem@grid.example",
		"e\u0301@grid.example":    "é@grid.example",
		"a@xn--bcher-kva.example": "a@bücher.example",
		"a b@grid.example":        "", "@grid.example": "", "a@grid.example/": "", "a@": "", "a@grid.example/\x01": "",
		"a@grid..example": "", "a@.example": "", "a@grid.example。": "",
	} {
		address, err := policy.ParseJID(text)
		Equal(t, text+fmt.Sprint(err == nil), text+fmt.Sprint(want != ""))
		Equal(t, address.String(), want)
	}
}
