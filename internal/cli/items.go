package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/internal/textfile"
)

func topicsCommand(k *cluster) *cobra.Command {
	cmd := &cobra.Command{Use: "topics", Args: cobra.NoArgs, Short: "List the topics that a platform can use"}
	output := outputFlag(cmd)
	return asPlatform(k, cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		topics, err := c.Topics(cmd.Context())
		if err != nil {
			return err
		} else if output.json() {
			return printJSON(cmd.OutOrStdout(), orEmpty(topics), "  ")
		}
		return printTable(cmd.OutOrStdout(), "TOPIC TYPE LABEL TITLE", topics, func(t client.Topic) []string {
			return []string{t.Node, t.PayloadType, t.Label, t.Title}
		})
	})
}

func publishCommand(k *cluster) *cobra.Command {
	var item client.Item
	var files []string
	cmd := &cobra.Command{
		Use: "publish TOPIC [FILE]...", Args: cobra.MinimumNArgs(1),
		Short: "Publish files, or standard input, and print each item's ID",
	}
	cmd.Flags().StringArrayVarP(&files, "filename", "f", nil, "a file to publish, or - for standard input")
	cmd.Flags().StringVar(&item.ID, "id", "", "the item's ID; an item that has it already is replaced")
	cmd.Flags().StringVar(&item.Label, "label", "", "the name of its security label")
	return asPlatform(k, cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		if files = append(files, args[1:]...); len(files) == 0 {
			files = []string{textfile.Stdin}
		} else if len(files) > 1 && item.ID != "" {
			return errors.New("--id takes one file; each of several would replace the one before")
		}
		for _, file := range files {
			var err error
			if item.Payload, err = textfile.Read(file, cmd.InOrStdin()); err != nil {
				return err
			}
			id, err := c.Publish(cmd.Context(), args[0], item)
			if err != nil {
				return fmt.Errorf("%s: %w", textfile.Name(file), err)
			}
			printLine(cmd.OutOrStdout(), "%s", id)
		}
		return nil
	})
}

func itemsCommand(k *cluster) *cobra.Command {
	cmd := &cobra.Command{Use: "items TOPIC [ID]...", Args: cobra.MinimumNArgs(1), Short: "Print the items that a topic holds, oldest first"}
	output := outputFlag(cmd, "payload")
	return asPlatform(k, cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		node, ids, found := args[0], args[1:], map[string]bool{}
		for item, err := range c.Items(cmd.Context(), node, ids...) {
			if err == nil {
				err = printEvent(cmd.OutOrStdout(), output, client.Event{Kind: client.Published, Node: node, Item: item})
			}
			if found[item.ID] = true; err != nil {
				return err
			}
		}
		for _, id := range ids {
			if !found[id] {
				return fmt.Errorf("topic %q has no item %q", node, id)
			}
		}
		return nil
	})
}

func tailCommand(k *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use: "tail TOPIC...", Args: cobra.MinimumNArgs(1), Short: "Subscribe, and print events as they come",
		Long: "Subscribe, and print events as they come. This is the platform's own subscription: it\n" +
			"starts where the platform left off, and what is printed counts as delivered to it.",
	}
	output := outputFlag(cmd, "payload")
	count := cmd.Flags().Int("count", 0, "stop after this many items")
	return asPlatform(k, cmd, func(cmd *cobra.Command, c *client.Client, nodes []string) error {
		ctx, stop := context.WithCancel(cmd.Context())
		defer stop()
		subscription, err := c.Subscribe(ctx, nodes...)
		if err != nil {
			return err
		}
		defer subscription.Close()
		printLine(cmd.ErrOrStderr(), "Subscribed; waiting for events.")
		for _, node := range subscription.Pending() {
			printLine(cmd.ErrOrStderr(), "An owner of %s has yet to approve.", node)
		}
		err = subscription.Receive(ctx, func(e client.Event) error {
			if !slices.Contains(nodes, e.Node) {
				printLine(cmd.ErrOrStderr(), "Notice about another topic, %s: %s %s", e.Node, e.Kind, e.ID)
				return nil
			}
			if e.Kind == client.Ended && e.Delayed.IsZero() {
				return fmt.Errorf("the subscription to %q has ended: the topic is gone, or the platform has lost its right", e.Node)
			}
			if e.Kind == client.Published {
				if *count--; *count == 0 {
					stop()
				}
			}
			return printEvent(cmd.OutOrStdout(), output, e)
		})
		if errors.Is(err, context.Canceled) {
			return nil
		}
		return err
	})
}

func printEvent(w io.Writer, output *format, e client.Event) error {
	if output.json() {
		return printJSON(w, struct {
			Kind      client.EventKind `json:"kind"`
			Topic     string           `json:"topic"`
			ID        string           `json:"id,omitempty"`
			Label     string           `json:"label,omitempty"`
			Publisher string           `json:"publisher,omitempty"`
			Origin    string           `json:"origin,omitempty"`
			Delayed   time.Time        `json:"delayed,omitzero"`
			Payload   string           `json:"payload,omitempty"`
		}{e.Kind, e.Node, e.ID, e.Label, e.Publisher, e.Origin, e.Delayed, string(e.Payload)}, "")
	}
	if output.value == "text" {
		heading := fmt.Appendf(nil, "# %s: %s", e.Node, e.Kind)
		for _, part := range [][2]string{{" ", e.ID}, {" as ", e.Label}, {" by ", e.Publisher}, {" via ", e.Origin}} {
			if part[1] != "" {
				heading = append(heading, part[0]+part[1]...)
			}
		}
		if _, err := fmt.Fprintln(w, plain(string(heading))); err != nil {
			return err
		}
	}
	if e.Payload == nil {
		return nil
	}
	return printPayload(w, e.Payload)
}
