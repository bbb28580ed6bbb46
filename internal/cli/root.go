// Package cli holds the commands of gridctl.
package cli

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// Run runs gridctl, and returns its exit code. args[0] is the program's name.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	if strings.HasPrefix(filepath.Base(args[0]), "kubectl-grid") {
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl grid"}
	}
	root.SetArgs(args[1:])
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		for line := range strings.Lines(err.Error()) {
			fmt.Fprintln(stderr, "error:", plain(strings.TrimSuffix(line, "\n")))
		}
		return 1
	}
	return 0
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use: "gridctl", Short: "Try out, check, explain and operate xmppgrid Grids",
		SilenceUsage: true, SilenceErrors: true, Version: "unknown",
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		root.Version = info.Main.Version
	}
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
	return root
}
