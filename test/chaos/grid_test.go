//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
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
	*Program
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
	g.Config.DataDir = g.disk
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
	g.current.Store(g.Next())

	var addresses []string
	for range replicas {
		r, uri := new(replica), ""
		if g.database != nil {
			r.database = NewProxy(t, g.database.Address)
			uri = strings.Replace(g.database.URI(), g.database.Address, r.database.Address, 1)
		}
		r.Program = g.NewProgram(program, uri)
		r.Start()
		background(t, func(ctx context.Context) { g.keepPushing(ctx, r.Admin) })
		g.replicas, addresses = append(g.replicas, r), append(addresses, r.Address)
	}
	g.balancer = NewProxy(t, addresses...)
	g.Address = g.balancer.Address
	g.awaitReady()
	return g
}

// background runs work until the test ends.
func background(t *testing.T, work func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { work(t.Context()) })
	t.Cleanup(running.Wait)
}

func (g *grid) keepPushing(ctx context.Context, broker *admin.Client) {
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
		r.AwaitReady()
	}
}
