package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/internal/explain"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
)

// explained returns the chosen Grid, from the files if there are any and else from the cluster.
func explained(cmd *cobra.Command, k *cluster, paths []string) (*explain.Grid, error) {
	if len(paths) == 0 {
		resources, err := k.resources(cmd.Context())
		if err != nil {
			return nil, err
		}
		return explain.New(resources, nil, time.Now())
	}
	grids, err := loadFiles(cmd, paths)
	if err != nil {
		return nil, err
	}
	return manifest.Choose(grids, k.grid, func(g *explain.Grid) string { return g.Resources.Grid.Name })
}

func accessCommand(k *cluster) *cobra.Command {
	var paths []string
	cmd := &cobra.Command{Use: "access [-f DIR]", Args: cobra.NoArgs, Short: "Show who can publish and read what, at which labels"}
	filesFlag(cmd, &paths, false)
	output := outputFlag(cmd, "mermaid")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		grid, err := explained(cmd, k, paths)
		if err != nil {
			return err
		}
		access, out := grid.Access(), cmd.OutOrStdout()
		for _, caveat := range grid.Caveats() {
			printLine(cmd.ErrOrStderr(), "note: %s", caveat)
		}
		switch output.value {
		case "json":
			return printJSON(out, orEmpty(access), "  ")
		case "mermaid":
			_, err := fmt.Fprint(out, explain.Mermaid(access))
			return err
		}
		return printTable(out, "TOPIC PLATFORM READ PUBLISH OWN LABELS", access, func(a explain.Access) []string {
			return []string{a.Topic, a.Platform, yesNo(a.Read), yesNo(a.Publish), yesNo(a.Own), a.Range}
		})
	}
	return cmd
}

func whyCommand(k *cluster) *cobra.Command {
	var paths []string
	cmd := &cobra.Command{
		Use: "why PLATFORM TOPIC [-f DIR]", Args: cobra.ExactArgs(2), Short: "Say why a platform can or cannot use a topic",
		ValidArgsFunction: k.complete(compile.Grant, compile.Topic),
	}
	filesFlag(cmd, &paths, false)
	output := outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		grid, err := explained(cmd, k, paths)
		if err != nil {
			return err
		}
		why, err := grid.Why(args[0], args[1])
		if err != nil {
			return err
		} else if output.json() {
			return printJSON(cmd.OutOrStdout(), why, "  ")
		}
		verbs := map[string]string{"read": "read", "publish": "publish to"}
		for _, a := range why.Answers {
			printLine(cmd.OutOrStdout(), "%s %s %s %s: %s.", why.Platform, map[bool]string{true: "can", false: "cannot"}[a.Allowed], verbs[a.Action], why.Topic, a.Reason)
		}
		for _, note := range why.Notes {
			printLine(cmd.OutOrStdout(), "%s", note)
		}
		return nil
	}
	return cmd
}
