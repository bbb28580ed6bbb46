package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// format is the value of -o.
type format struct {
	value   string
	choices []string
}

func outputFlag(cmd *cobra.Command, more ...string) *format {
	f := &format{value: "text", choices: append([]string{"text", "json"}, more...)}
	cmd.Flags().VarP(f, "output", "o", "output format: "+strings.Join(f.choices, ", "))
	_ = cmd.RegisterFlagCompletionFunc("output", cobra.FixedCompletions(f.choices, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return f
}

func (f *format) String() string { return f.value }
func (f *format) Type() string   { return "format" }

func (f *format) Set(value string) error {
	if !slices.Contains(f.choices, value) {
		return fmt.Errorf("choose one of %s", strings.Join(f.choices, ", "))
	}
	f.value = value
	return nil
}

func (f *format) json() bool { return f.value == "json" }

// escape rewrites what would steer a terminal, or reorder the text on it, apart
// from the characters in keep. The result is valid inside a JSON string.
func escape(text, keep string) string {
	var b strings.Builder
	for _, r := range text {
		if !unicode.IsControl(r) && !unicode.Is(unicode.Bidi_Control, r) || strings.ContainsRune(keep, r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// plain makes anybody's text safe as part of one line.
func plain(text string) string { return escape(text, "") }

func printLine(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, plain(fmt.Sprintf(format, args...)))
}

// printPayload leaves the bytes alone unless they go to a terminal.
func printPayload(w io.Writer, payload []byte) error {
	text := string(payload)
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		text = escape(text, "\n\t")
	}
	_, err := fmt.Fprintln(w, strings.TrimSuffix(text, "\n"))
	return err
}

// printJSON writes one line if indent is empty.
func printJSON(w io.Writer, value any, indent string) error {
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := io.WriteString(w, escape(b.String(), "\n"))
	return err
}

func printTable[T any](w io.Writer, heading string, rows []T, cells func(T) []string) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, strings.ReplaceAll(heading, " ", "\t"))
	for _, row := range rows {
		texts := cells(row)
		for i, text := range texts {
			texts[i] = plain(text)
		}
		fmt.Fprintln(table, strings.Join(texts, "\t"))
	}
	return table.Flush()
}

func yesNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}

// orEmpty makes JSON show no rows as [] and not as null.
func orEmpty[T any](rows []T) []T { return append([]T{}, rows...) }
