package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing/fstest"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/tools/portforward"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	"github.com/xmppgrid/xmppgrid/internal/textfile"
)

// platform is the flags that say which platform to act as.
type platform struct {
	*cluster
	folder, grant, address, passwordFile string
}

// asPlatform adds those flags, and makes cmd call run with a connected client.
func asPlatform(k *cluster, cmd *cobra.Command, run func(cmd *cobra.Command, c *client.Client, args []string) error) *cobra.Command {
	p := &platform{cluster: k}
	flags := cmd.Flags()
	flags.StringVarP(&p.folder, "credentials", "c", os.Getenv("XMPPGRID_CREDENTIALS"), "credentials folder (default: $XMPPGRID_CREDENTIALS)")
	flags.StringVar(&p.grant, "grant", "", "use this PlatformGrant's Secret from the cluster instead")
	flags.StringVar(&p.address, "address", "", "host:port of the grid, in place of that in the credentials")
	flags.StringVar(&p.passwordFile, "password-file", "", "log in with the password in this file")
	_ = cmd.RegisterFlagCompletionFunc("grant", func(cmd *cobra.Command, _ []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
		return k.complete(compile.Grant)(cmd, nil, prefix)
	}) // the flag exists
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := p.options(cmd)
		if err != nil {
			return err
		}
		// The client would otherwise go on reconnecting to a forwarded port that has closed.
		ctx, lose := context.WithCancelCause(cmd.Context())
		defer lose(nil)
		c, stop, err := p.connect(ctx, options, lose)
		if err != nil {
			return err
		}
		defer stop()
		cmd.SetContext(ctx)
		if err = errors.Join(run(cmd, c, args), c.Close()); errors.Is(context.Cause(ctx), portforward.ErrLostConnectionToPod) {
			return context.Cause(ctx)
		}
		return err
	}
	return cmd
}

func (p *platform) options(cmd *cobra.Command) ([]client.Option, error) {
	options := []client.Option{client.WithAddress(p.address)}
	if p.passwordFile == "" {
		return options, nil
	}
	password, err := textfile.Read(p.passwordFile, cmd.InOrStdin())
	return append(options, client.WithPassword(strings.TrimRight(string(password), "\n"))), err
}

func (p *platform) connect(ctx context.Context, options []client.Option, lost func(error)) (c *client.Client, stop func(), err error) {
	stop = func() {}
	if p.grant == "" {
		if p.folder == "" {
			return nil, nil, errors.New("say which platform to act as, with --credentials DIR or --grant NAME")
		}
		c, err = client.Connect(ctx, p.folder, options...)
		return c, stop, err
	}
	var grant v1alpha1.PlatformGrant
	var secret corev1.Secret
	if err := p.get(ctx, p.grant, &grant); err != nil {
		return nil, nil, err
	}
	if err := p.get(ctx, resources.CredentialsName(&grant), &secret); err != nil {
		return nil, nil, fmt.Errorf("the credentials of PlatformGrant %q, which must be ready and not revoked: %w", grant.Name, err)
	}
	if p.address == "" {
		pods, err := p.brokers(ctx, grant.Spec.GridRef.Name)
		if err == nil {
			p.address, stop, err = p.reach(ctx, &pods[0], resources.PortClient, lost)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	files := fstest.MapFS{} // the key stays off the disk
	for name, data := range secret.Data {
		files[name] = &fstest.MapFile{Data: data}
	}
	if c, err = client.ConnectFS(ctx, files, append(options, client.WithAddress(p.address))...); err != nil {
		stop()
	}
	return c, stop, err
}
