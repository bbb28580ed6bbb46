package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/backup"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// asOperator calls use with the admin API of one of the Grid's brokers.
func (k *cluster) asOperator(ctx context.Context, use func(*admin.Client) error) error {
	grid, err := k.chosenGrid(ctx)
	if err != nil {
		return err
	}
	var own, theirs corev1.Secret
	if err := errors.Join(k.get(ctx, resources.AdminTLS(grid.Name), &own), k.get(ctx, resources.ServerTLS(grid.Name), &theirs)); err != nil {
		return err
	}
	certificate, pairErr := tls.X509KeyPair(own.Data[corev1.TLSCertKey], own.Data[corev1.TLSPrivateKeyKey])
	pin, pinErr := policy.PinOfPEM(theirs.Data[corev1.TLSCertKey])
	pods, podsErr := k.brokers(ctx, grid.Name)
	if err := errors.Join(pairErr, pinErr, podsErr); err != nil {
		return err
	}
	address, stop, err := k.reach(ctx, &pods[0], resources.PortAdmin, nil)
	if err != nil {
		return err
	}
	defer stop()
	c := admin.NewClient(address, certificate, pin)
	defer c.Close()
	return use(c)
}

// progress reports, about once a second, how many bytes have been written to it.
type progress struct {
	out         io.Writer
	verb        string
	done, total int64
	shown       time.Time
}

func (p *progress) Write(data []byte) (int, error) {
	if p.done += int64(len(data)); time.Since(p.shown) >= time.Second {
		of := ""
		if p.shown = time.Now(); p.total > 0 {
			of = fmt.Sprintf(" of %.1f", float64(p.total)/(1<<20))
		}
		printLine(p.out, "%s: %.1f%s MiB", p.verb, float64(p.done)/(1<<20), of)
	}
	return len(data), nil
}

// verify reads a whole backup from its start.
func verify(file *os.File) (header backup.Header, rows int64, err error) {
	r, err := backup.NewReader(io.NewSectionReader(file, 0, 1<<62))
	if err != nil {
		return header, 0, err
	}
	rows, err = r.Verify()
	return r.Header, rows, err
}

func backupCommand(k *cluster) *cobra.Command {
	return &cobra.Command{
		Use: "backup FILE", Args: cobra.ExactArgs(1), Short: "Save a Grid's data while it runs",
		Long: "Save a Grid's data while it runs. The file holds every item at every label, and the\nGrid's token keys, unencrypted.",
		RunE: func(cmd *cobra.Command, args []string) error {
			// It takes the name only when it is whole, so a failure costs no earlier backup.
			file, err := os.CreateTemp(filepath.Dir(args[0]), ".gridctl-backup-")
			if err != nil {
				return err
			}
			defer os.Remove(file.Name())
			defer file.Close()
			err = k.asOperator(cmd.Context(), func(c *admin.Client) error {
				return c.Backup(cmd.Context(), io.MultiWriter(file, &progress{out: cmd.ErrOrStderr(), verb: "Saving"}))
			})
			if err != nil {
				return err
			}
			header, rows, err := verify(file)
			if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
				err = os.Rename(file.Name(), args[0])
			}
			if err == nil {
				printLine(cmd.OutOrStdout(), "Saved %d rows of %s in %s.", rows, header.Domain, args[0])
			}
			return err
		},
	}
}

func restoreCommand(k *cluster) *cobra.Command {
	var options admin.RestoreOptions
	cmd := &cobra.Command{
		Use: "restore FILE", Args: cobra.ExactArgs(1), Short: "Put a backup's data into a running Grid",
		Long: "Put a backup's data into a running Grid, all or nothing. Who may do what still comes\nfrom the resources as they are now.",
	}
	cmd.Flags().BoolVar(&options.Replace, "replace", false, "discard the events that the Grid holds now")
	cmd.Flags().BoolVar(&options.WithAffiliations, "with-affiliations", false,
		"also restore the rights that owners handed out over XMPP, even if they took them back since")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		info, statErr := file.Stat()
		header, rows, err := verify(file)
		if err = errors.Join(statErr, err); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		err = k.asOperator(cmd.Context(), func(c *admin.Client) error {
			return c.Restore(cmd.Context(), io.TeeReader(file, &progress{out: cmd.ErrOrStderr(), verb: "Restoring", total: info.Size()}), options)
		})
		if err == nil {
			printLine(cmd.OutOrStdout(), "Restored %d rows of %s, as they were at %s.", rows, header.Domain, header.Taken.Format(time.RFC3339))
		}
		return err
	}
	return cmd
}
