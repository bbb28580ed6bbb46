package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/xmppgrid/xmppgrid/internal/devgrid"
	"github.com/xmppgrid/xmppgrid/internal/explain"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
)

func filesFlag(cmd *cobra.Command, paths *[]string, required bool) {
	cmd.Flags().StringArrayVarP(paths, "filename", "f", nil, "a file, a folder, or - for standard input")
	if required {
		_ = cmd.MarkFlagRequired("filename") // the flag exists
	}
}

func devCommand(k *cluster) *cobra.Command {
	var options devgrid.Options
	cmd := &cobra.Command{
		Use: "dev -f DIR --state DIR", Args: cobra.NoArgs,
		Short: "Run a Grid on loopback from its YAML, with no cluster",
		Long: "Run a Grid on loopback from its YAML, with no cluster, and follow edits to the files.\n" +
			"The state folder keeps the data, ca.crt, and for each grant NAME.crt, NAME.key and\n" +
			"a credentials folder NAME. The audit log goes to standard output.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.Grid, options.Stdin, options.Audit = k.grid, cmd.InOrStdin(), cmd.OutOrStdout()
			options.Report = func(format string, args ...any) { printLine(cmd.ErrOrStderr(), format, args...) }
			return devgrid.Run(cmd.Context(), options)
		},
	}
	filesFlag(cmd, &options.Paths, true)
	cmd.Flags().StringVar(&options.StateDir, "state", "", "folder for the data and the keys")
	cmd.Flags().IntVar(&options.Port, "port", 5222, "port for XMPP, or 0 for any that is free")
	cmd.Flags().IntVar(&options.HTTPPort, "http-port", 0, "port for Security Event Tokens, over HTTPS (default: none)")
	cmd.Flags().IntVar(&options.PeerPort, "peer-port", 0, "port for peer grids (default: none)")
	_ = cmd.MarkFlagRequired("state") // the flag exists
	return cmd
}

// checked is some files, compiled.
type checked struct {
	set   *manifest.Set
	grids []*explain.Grid
	// problems are what the operator would report, as opposed to the API server.
	problems []manifest.Fault
}

func checkFiles(cmd *cobra.Command, paths []string) (checked, error) {
	c := checked{set: manifest.Parse(manifest.ReadFiles(paths, cmd.InOrStdin()))}
	var grids []*manifest.Grid
	grids, c.problems = manifest.Grids(c.set.Objects)
	for _, grid := range grids {
		compiled, err := explain.New(grid.Resources, grid.Secret, time.Now())
		if err != nil {
			return c, err
		}
		c.grids, c.problems = append(c.grids, compiled), append(c.problems, grid.Faults(compiled.Result)...)
	}
	return c, nil
}

// loadFiles fails on what the API server would refuse, and warns of the rest.
func loadFiles(cmd *cobra.Command, paths []string) ([]*explain.Grid, error) {
	c, err := checkFiles(cmd, paths)
	if err = errors.Join(err, c.set.Err()); err != nil {
		return nil, err
	}
	for _, problem := range c.problems {
		printLine(cmd.ErrOrStderr(), "warning: %s", problem)
	}
	return c.grids, nil
}

func checkCommand() *cobra.Command {
	var paths []string
	cmd := &cobra.Command{
		Use: "check -f DIR", Args: cobra.NoArgs,
		Short: "Validate resources offline, by the API server's and the operator's rules",
	}
	filesFlag(cmd, &paths, true)
	output := outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := checkFiles(cmd, paths)
		if err != nil {
			return err
		}
		// What was refused would also be reported as missing.
		if len(c.set.Faults) == 0 {
			c.set.Faults = c.problems
		}
		if output.json() {
			err = printJSON(cmd.OutOrStdout(), map[string]any{"resources": c.set.Resources(), "faults": orEmpty(c.set.Faults)}, "  ")
		}
		if err = errors.Join(err, c.set.Err()); err == nil && c.set.Resources() == 0 {
			err = errors.New("the files hold no Grid, Topic, PlatformGrant or Clearance")
		}
		if err == nil && !output.json() {
			printLine(cmd.OutOrStdout(), "%d resources are valid", c.set.Resources())
		}
		return err
	}
	return cmd
}

func diffCommand() *cobra.Command {
	var paths []string
	cmd := &cobra.Command{Use: "diff -f OLD -f NEW", Args: cobra.NoArgs, Short: "Show the access that a change gains and loses"}
	filesFlag(cmd, &paths, true)
	output := outputFlag(cmd)
	exitCode := cmd.Flags().Bool("exit-code", false, "exit with 1 if access changes")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if len(paths) != 2 {
			return errors.New("give -f twice: the old resources, then the new")
		}
		before, beforeErr := loadFiles(cmd, paths[:1])
		after, afterErr := loadFiles(cmd, paths[1:])
		if err := errors.Join(beforeErr, afterErr); err != nil {
			return err
		} else if len(before)+len(after) == 0 {
			return errors.New("neither side holds a Grid, so there is nothing to compare")
		}
		changes := explain.Diff(before, after)
		if err := printChanges(cmd, output, changes); err != nil || !*exitCode || len(changes) == 0 {
			return err
		}
		return fmt.Errorf("access changes in %d ways", len(changes))
	}
	return cmd
}

func printChanges(cmd *cobra.Command, output *format, changes []explain.Change) error {
	if output.json() {
		return printJSON(cmd.OutOrStdout(), changes, "  ")
	}
	for _, change := range changes {
		printLine(cmd.OutOrStdout(), "%s %s", map[bool]string{true: "+", false: "-"}[change.Gained], change.Fact)
	}
	if len(changes) == 0 {
		printLine(cmd.ErrOrStderr(), "Access does not change.")
	}
	return nil
}
