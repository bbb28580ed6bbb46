package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/types"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

const (
	namespace = "default"
	topic     = "incidents"
)

// demo checks each thing that it says, and fails if it is not so.
type demo struct {
	*cluster.Cluster
	address   string
	secrets   map[string]fs.FS
	platforms map[string]*client.Client
	consumer  *client.Subscription
}

func (d *demo) run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	d.secrets, d.platforms = map[string]fs.FS{}, map[string]*client.Client{}
	for _, act := range []func(context.Context) error{d.apply, d.logIn, d.exchange, d.refuse, d.revoke} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	for _, platform := range d.platforms {
		_ = platform.Close() // it always succeeds
	}
	return nil
}

func (d *demo) kubectl(ctx context.Context, args ...string) error {
	say("$ kubectl %s", strings.Join(args, " "))
	output, err := d.Kubectl(ctx, "", args...)
	for line := range strings.Lines(output) {
		say("%s", strings.TrimSuffix(line, "\n"))
	}
	return err
}

func (d *demo) apply(ctx context.Context) error {
	step("Applying a Grid, two Topics, four PlatformGrants and a Clearance")
	if err := d.kubectl(ctx, "apply", "-f", "config/samples"); err != nil {
		return err
	}
	if _, err := d.Kubectl(ctx, "", "wait", "--for=condition=Ready", "--timeout=2m", "-f", "config/samples"); err != nil {
		return err
	}
	return d.kubectl(ctx, "get", "xmppgrid")
}

func (d *demo) logIn(ctx context.Context) (err error) {
	step("Logging in with the Secrets that were issued")
	if d.address, err = d.BrokerAddress(ctx, namespace, "soc", resources.PortClient); err != nil {
		return err
	}
	for _, name := range []string{"siem", "soar", "dashboard", "scanner"} {
		if d.secrets[name], err = d.Mount(ctx, namespace, name+"-grid"); err != nil {
			return err
		}
		if d.platforms[name], err = client.ConnectFS(ctx, d.secrets[name], client.WithAddress(d.address)); err != nil {
			return err
		}
		say("%s is logged in with Secret %s-grid, over mutual TLS.", name, name)
	}
	return nil
}

// first returns the next event of a subscription.
func first(ctx context.Context, s *client.Subscription) (event client.Event, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := s.Receive(ctx, func(e client.Event) error {
		event = e
		cancel()
		return nil
	})
	if event.Kind == "" {
		return event, err
	}
	return event, nil
}

func (d *demo) exchange(ctx context.Context) error {
	step("siem publishes a TLP:AMBER incident, then a TLP:CLEAR one")
	amber, readErr := os.ReadFile(filepath.Join(process.Root(), "docs", "examples", "incident.xml"))
	var consumerErr error
	d.consumer, consumerErr = d.platforms["soar"].Subscribe(ctx, topic)
	uncleared, unclearedErr := d.platforms["dashboard"].Subscribe(ctx, topic)
	if err := errors.Join(readErr, consumerErr, unclearedErr); err != nil {
		return err
	}
	public := bytes.Replace(amber, []byte(`"amber"`), []byte(`"white"`), 1)
	for _, item := range []client.Item{{ID: "vpn-attack", Payload: amber}, {ID: "public-advisory", Payload: public}} {
		if _, err := d.platforms["siem"].Publish(ctx, topic, item); err != nil {
			return err
		}
		say("The broker has %s on disk.", item.ID)
	}
	got, err := first(ctx, d.consumer)
	if err != nil || got.Label != "TLP:AMBER" || len(got.Payload) == 0 || !bytes.Contains(amber, got.Payload) {
		return errors.Join(err, fmt.Errorf("soar should have the AMBER incident, and got %+v", got))
	}
	say("soar is cleared, and receives %s as %s:", got.ID, got.Label)
	for line := range strings.Lines(string(got.Payload)) {
		say("  | %s", strings.TrimSuffix(line, "\n"))
	}
	if got, err = first(ctx, uncleared); err != nil || got.ID != "public-advisory" {
		return errors.Join(err, fmt.Errorf("dashboard should have only the advisory, and got %+v", got))
	}
	say("dashboard is not cleared: the first thing it receives is %s, as %s.", got.ID, got.Label)
	return nil
}

func (d *demo) refuse(ctx context.Context) error {
	step("scanner, which has no grant for the topic, tries to subscribe")
	_, err := d.platforms["scanner"].Subscribe(ctx, topic)
	if _, refused := errors.AsType[*client.Error](err); !refused {
		return errors.Join(err, errors.New("scanner should have been refused"))
	}
	say("Refused: %s", err)
	return nil
}

func (d *demo) revoke(ctx context.Context) error {
	step("Revoking soar while it is connected")
	live, err := d.platforms["soar"].Subscribe(ctx, topic)
	if err != nil {
		return err
	}
	grant := new(v1alpha1.PlatformGrant)
	grant.Namespace, grant.Name = namespace, "soar"
	say("Setting spec.revoked to true.")
	started := time.Now()
	if err := d.Patch(ctx, grant, kube.RawPatch(types.MergePatchType, []byte(`{"spec":{"revoked":true}}`))); err != nil {
		return err
	}
	if err := live.Receive(ctx, func(client.Event) error { return nil }); !errors.Is(err, client.ErrNotAuthorized) {
		return fmt.Errorf("soar should have been cut off: %w", err)
	}
	say("Its connection was cut off after %s.", time.Since(started).Round(time.Millisecond))
	if err := d.Await(ctx, "PlatformGrant", namespace, "soar", v1alpha1.ConditionRevoked); err != nil {
		return err
	}
	say("Its status said Revoked after %s.", time.Since(started).Round(time.Millisecond))
	if _, err := client.ConnectFS(ctx, d.secrets["soar"], client.WithAddress(d.address)); !errors.Is(err, client.ErrNotAuthorized) {
		return errors.Join(err, errors.New("soar's certificate should no longer work"))
	}
	say("Its certificate, which has not expired, no longer logs in.")
	return d.kubectl(ctx, "get", "platformgrant", "soar")
}
