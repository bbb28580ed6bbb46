// Command demo starts a real cluster on loopback, applies config/samples, and
// shows the grid at work. With -keep it leaves the cluster up instead.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/xmppgrid/xmppgrid/test/cluster"
)

func main() {
	keep := flag.Bool("keep", false, "leave the cluster up until interrupted")
	flag.Parse()
	if err := run(*keep); err != nil {
		fmt.Fprintln(os.Stderr, "\nThe demo failed:", err)
		os.Exit(1)
	}
}

func run(keep bool) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	step("Starting etcd, the Kubernetes API server, cert-manager and the operator")
	started := time.Now()
	c, err := cluster.Start(ctx)
	defer func() {
		step("Cleaning up")
		err = errors.Join(err, c.Stop())
	}()
	if err != nil {
		return err
	}
	say("The cluster is up after %s.", time.Since(started).Round(time.Second))
	if !keep {
		return (&demo{Cluster: c}).run(ctx)
	}
	step("The cluster stays up until you press Ctrl-C. In another terminal:")
	say("export KUBECONFIG=%s", c.Kubeconfig)
	say(`export PATH="%s:%s:$PATH"`, filepath.Dir(c.KubectlPath), c.Bin)
	say("kubectl apply -f config/samples")
	say("kubectl wait --for=condition=Ready -f config/samples")
	say("kubectl get xmppgrid")
	say("gridctl --direct --grant siem publish incidents docs/examples/incident.xml")
	say("gridctl --direct --grant soar items incidents")
	say("The logs are in %s.", c.Dir)
	<-ctx.Done()
	return nil
}

func step(title string) { fmt.Printf("\n==> %s\n", title) }

func say(format string, args ...any) { fmt.Printf("    "+format+"\n", args...) }
