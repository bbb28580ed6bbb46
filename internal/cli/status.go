package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

type gridStatus struct {
	Grid    string `json:"grid"`
	Ready   bool   `json:"ready"`
	Message string `json:"message"`
	admin.Activity
}

func statusCommand(k *cluster) *cobra.Command {
	cmd := &cobra.Command{Use: "status", Args: cobra.NoArgs, Short: "Show who is connected and who is behind"}
	output := outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		grid, err := k.chosenGrid(cmd.Context())
		if err != nil {
			return err
		}
		status := gridStatus{Grid: grid.Name, Ready: meta.IsStatusConditionTrue(grid.Status.Conditions, v1alpha1.ConditionReady)}
		if ready := meta.FindStatusCondition(grid.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
			status.Message = ready.Message
		}
		if status.Activity, err = k.activity(cmd.Context(), grid.Name); err != nil && !status.Ready {
			return errors.Join(err, errors.New("the Grid is not ready: "+status.Message))
		} else if err != nil {
			return err
		} else if output.json() {
			return printJSON(cmd.OutOrStdout(), status, "  ")
		}
		return status.print(cmd.OutOrStdout())
	}
	return cmd
}

// activity joins the connections of all brokers. They share one store, so any has the backlogs.
func (k *cluster) activity(ctx context.Context, grid string) (admin.Activity, error) {
	all := admin.Activity{Connections: []admin.Connection{}}
	pods, err := k.brokers(ctx, grid)
	for i := range pods {
		address, stop, err := k.reach(ctx, &pods[i], resources.PortActivity, nil)
		if err != nil {
			return all, err
		}
		one, err := admin.ActivityAt(ctx, address)
		if stop(); err != nil {
			return all, err
		}
		all.Connections, all.Backlogs = append(all.Connections, one.Connections...), orEmpty(one.Backlogs)
	}
	slices.SortFunc(all.Connections, func(a, b admin.Connection) int { return cmp.Compare(a.Address, b.Address) })
	return all, err
}

func (s gridStatus) print(w io.Writer) error {
	printLine(w, "Grid %q is %s: %s", s.Grid, map[bool]string{true: "ready", false: "not ready"}[s.Ready], s.Message)
	printLine(w, "")
	err := printTable(w, "CONNECTED FROM FOR", s.Connections, func(c admin.Connection) []string {
		return []string{c.Address, cmp.Or(c.Remote, "(waiting to resume)"), time.Since(c.Since).Round(time.Second).String()}
	})
	printLine(w, "")
	return errors.Join(err, printTable(w, "BEHIND TOPIC EVENTS", s.Backlogs, func(b admin.Backlog) []string {
		return []string{b.Subscriber, b.Topic, strconv.FormatInt(b.Events, 10)}
	}))
}
