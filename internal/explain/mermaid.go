package explain

import (
	"fmt"
	"strings"
	"unicode"
)

// Mermaid draws Providers, topics and Consumers as a flowchart.
func Mermaid(access []Access) string {
	var b strings.Builder
	b.WriteString("flowchart LR\n")
	ids := map[[2]string]string{}
	node := func(role, name, shape string) string {
		key := [2]string{role, name}
		if ids[key] == "" {
			ids[key] = fmt.Sprintf("%s%d", role, len(ids))
			fmt.Fprintf(&b, "  %s"+shape+"\n", ids[key], quote(name))
		}
		return ids[key]
	}
	for _, a := range access {
		topic := node("topic", a.Topic, "[(%s)]")
		if a.Publish {
			provider := node("provider", a.Platform, "[%s]")
			fmt.Fprintf(&b, "  %s -->|%s| %s\n", provider, quote(a.Range), topic)
		}
		if a.Read {
			consumer := node("consumer", a.Platform, "(%s)")
			fmt.Fprintf(&b, "  %s -->|%s| %s\n", topic, quote(a.Range), consumer)
		}
	}
	return b.String()
}

// quote keeps a name from being read as Mermaid, HTML or Markdown.
func quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" -.:,+@/", r) {
			b.WriteRune(r)
		} else {
			fmt.Fprintf(&b, "#%d;", r)
		}
	}
	return `"` + b.String() + `"`
}
