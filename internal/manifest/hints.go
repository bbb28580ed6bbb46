package manifest

import (
	"fmt"
	"regexp"
	"strings"
)

// pasted are what editors and web pages leave in YAML, and its parser does not name.
var pasted = []struct {
	pattern *regexp.Regexp
	hint    string
}{
	{regexp.MustCompile("(?m)^```"), "is a Markdown fence; remove it"},
	{regexp.MustCompile(`(?m)^ *\t`), "is indented with a tab; use spaces"},
	{regexp.MustCompile(`(?m)(^ *-?|:)\x{A0}`), "has a no-break space; use a plain one"},
}

// likelyCause returns what to add to the error of a document that is not YAML, or "".
func likelyCause(document string, at Position) string {
	for _, p := range pasted {
		if match := p.pattern.FindStringIndex(document); match != nil {
			return fmt.Sprintf(" (line %d %s)", at.Line+strings.Count(document[:match[0]], "\n"), p.hint)
		}
	}
	return ""
}
