//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/internal/postgrestest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// grid is broker processes with their store, and stands in for the operator.
type grid struct {
	*testing.T
	// Grid holds the Policy and the keys. mu guards both.
	*Grid
	mu sync.Mutex
	// current is the Policy to push, and confirmed the latest revision that is enforced.
	current   atomic.Pointer[policy.Policy]
	confirmed atomic.Int64

	// disk is a small file system that holds the store.
	disk     string
	database *postgrestest.Server
	replicas []*replica
	balancer *Proxy
}

type replica struct {
	*process.Process
	program, log string
	args         []string
	address      string
	health       string
	// database leads to PostgreSQL, if that is the store.
	database *Proxy
}

func smallDisk(t *testing.T) string {
	dir, err := os.MkdirTemp("", "chaos-")
	Must(t, err)
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=400m,mode=0777"); err != nil {
		t.Fatalf("cannot mount a disk to fill; run `make chaos`: %v", err)
	}
	t.Cleanup(func() { Must(t, errors.Join(syscall.Unmount(dir, syscall.MNT_DETACH), os.Remove(dir))) })
	return dir
}

// startGrid runs one replica on SQLite, or more on PostgreSQL.
func startGrid(t *testing.T, program string, replicas int) *grid {
	g := &grid{T: t, Grid: Unstarted(t), disk: smallDisk(t)}
	g.Policy.Limits.ConnectionsPerPlatform = 1000 // a stalled proxy keeps the dead ones open
	for _, node := range []string{reports, ballast} {
		g.Policy.Topics = append(g.Policy.Topics, policy.Topic{Node: node, Resource: node, TopicConfig: policy.DefaultTopicConfig()})
	}
	if replicas > 1 {
		var err error
		g.database, err = postgrestest.Start(t.Context(), g.disk)
		Must(t, err)
		t.Cleanup(g.database.Stop)
	}
	files, operator := t.TempDir(), g.Issue(pki.Platform("operator"))
	write := func(name string, content []byte) string {
		path := filepath.Join(files, name)
		Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)))
		return path
	}
	write("tls.crt", g.Server.CertPEM)
	write("tls.key", g.Server.KeyPEM)
	adminDir := filepath.Dir(write("admin/tls.crt", operator.CertPEM))
	g.current.Store(g.Next())

	var addresses []string
	for i := range replicas {
		r := &replica{program: program, log: write(fmt.Sprint("log-", i), nil), address: process.FreeAddress(), health: process.FreeAddress()}
		adminAddress := process.FreeAddress()
		port := func(address string) string { return address[strings.LastIndex(address, ":")+1:] }
		r.args = []string{
			"--domain", Domain, "--grid-uid", g.Policy.Grid, "--tls-dir", files, "--admin-dir", adminDir, "--data-dir", g.disk, "--bind=127.0.0.1",
			"--port", port(r.address), "--admin-port", port(adminAddress), "--health-port", port(r.health),
			"--tls-port=0", "--peer-port=0", "--https-port=0", "--activity-port=0",
		}
		if g.database != nil {
			r.database = NewProxy(t, g.database.Address)
			uri := strings.Replace(g.database.URI(), g.database.Address, r.database.Address, 1)
			r.args = append(r.args, "--postgres-uri-file", write(fmt.Sprint("uri-", i), []byte(uri)))
		}
		r.start(t)
		t.Cleanup(func() { r.Kill() })
		background(t, func(ctx context.Context) {
			g.keepPushing(ctx, admin.NewClient(adminAddress, operator.Certificate, g.Server.Pin()))
		})
		g.replicas, addresses = append(g.replicas, r), append(addresses, r.address)
	}
	g.balancer = NewProxy(t, addresses...)
	g.Address = g.balancer.Address
	g.awaitReady()
	return g
}

func (r *replica) start(t *testing.T) {
	cmd := exec.Command(r.program, r.args...)
	cmd.Stdout = io.Discard // the audit log
	var err error
	r.Process, err = process.StartCmd(r.log, cmd)
	Must(t, err)
}

// background runs work until the test ends.
func background(t *testing.T, work func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { work(t.Context()) })
	t.Cleanup(running.Wait)
}

func (g *grid) keepPushing(ctx context.Context, broker *admin.Client) {
	defer broker.Close()
	for pushed := int64(0); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		state, err := broker.State(ctx)
		if p := g.current.Load(); err != nil || state.Revision < p.Revision {
			if state, err = broker.Apply(ctx, p); err == nil {
				pushed = p.Revision
			}
		}
		if err == nil && (state.Stored || pushed == state.Revision) {
			g.mu.Lock()
			g.confirmed.Store(max(g.confirmed.Load(), state.Enforced))
			g.mu.Unlock()
		}
	}
}

// change edits the Policy, and waits until that is confirmed.
func (g *grid) change(edit func()) error {
	g.mu.Lock()
	edit()
	p := g.Next()
	g.current.Store(p)
	g.mu.Unlock()
	return process.Until(g.Context(), patience, func() error {
		if g.confirmed.Load() < p.Revision {
			return fmt.Errorf("revision %d is not confirmed", p.Revision)
		}
		return nil
	})
}

func (g *grid) grant(name string, rights policy.Rights) (credentials fs.FS) {
	Must(g.T, g.change(func() {
		g.Platform(name).Rights = rights
		credentials = g.Credentials(name)
	}))
	g.awaitReady()
	return credentials
}

func (g *grid) awaitReady() {
	for _, r := range g.replicas {
		err := process.Until(g.Context(), patience, func() error {
			response, err := http.Get("http://" + r.health + "/readyz")
			if err != nil {
				return err
			}
			defer response.Body.Close()
			if response.StatusCode != http.StatusOK {
				return errors.New(response.Status)
			}
			return nil
		})
		if err != nil {
			g.T.Fatalf("a replica has not recovered: %v\n%s", err, r.Tail())
		}
	}
}
