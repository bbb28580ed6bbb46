// Package cli holds the commands of gridctl.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// Run runs gridctl, and returns its exit code. args[0] is the program's name.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot(stdout)
	if strings.HasPrefix(filepath.Base(args[0]), "kubectl-grid") {
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl grid"}
	}
	root.SetArgs(args[1:])
	root.SetIn(stdin)
	root.SetErr(stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		for line := range strings.Lines(err.Error()) {
			fmt.Fprintln(stderr, "error:", plain(strings.TrimSuffix(line, "\n")))
		}
		return 1
	}
	return 0
}

func newRoot(stdout io.Writer) *cobra.Command {
	root := &cobra.Command{
		Use: "gridctl", Short: "Try out, check, explain and operate xmppgrid Grids",
		SilenceUsage: true, SilenceErrors: true, Version: "unknown",
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		root.Version = info.Main.Version
	}
	root.SetOut(stdout)
	k := new(cluster)
	k.addFlags(root)
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Work with files:", []*cobra.Command{devCommand(k), checkCommand(), diffCommand()}},
		{"Explain access, from files or a cluster:", []*cobra.Command{accessCommand(k), whyCommand(k)}},
		{"Operate a Grid in a cluster:", []*cobra.Command{statusCommand(k), revokeCommand(k), backupCommand(k), restoreCommand(k)}},
		{"Act as a platform:", []*cobra.Command{topicsCommand(k), publishCommand(k), tailCommand(k), itemsCommand(k)}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, command := range group.commands {
			command.GroupID = group.title
			root.AddCommand(command)
		}
	}
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil { // cobra would print its help and succeed
		completion.Args, completion.RunE = cobra.ArbitraryArgs, func(*cobra.Command, []string) error {
			return errors.New("name a shell: bash, fish, powershell or zsh")
		}
	}
	return root
}
