//go:build chaos

package chaos

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

var (
	faults = flag.Int("faults", 200, "how many faults to inject, apart from revocations")
	seed   = flag.Uint64("seed", 0, "the seed of the faults, or 0 for a new one")
)

// pastLease outlasts a replica's lease.
const pastLease = 9 * time.Second

// run is a grid under load.
type run struct {
	*grid
	*history
	random     *rand.Rand
	publishing sync.WaitGroup
	publisher  fs.FS
	filler     fs.FS
	// victim is the platform to revoke next.
	victim   *reader
	dismiss  []context.CancelFunc
	injected map[string]int
}

func startRun(t *testing.T, program string, replicas int) *run {
	if *seed == 0 {
		*seed = rand.Uint64()
	}
	t.Logf("repeat with: make chaos FAULTS=%d SEED=%d", *faults, *seed)
	r := &run{
		grid: startGrid(t, program, replicas), history: &history{begun: map[string]int{}},
		random: rand.New(rand.NewPCG(*seed, uint64(replicas))), injected: map[string]int{},
	}
	for i := range 3 {
		r.addReader(t.Context(), fmt.Sprint("steady", i))
	}
	r.addVictim()
	r.filler = r.grant("filler", policy.Rights{Publish: []string{ballast}})
	r.publisher = r.grant("publisher", policy.Rights{Publish: []string{reports}})
	for _, name := range []string{"a", "b", "c"} {
		r.publishing.Go(func() { r.keepPublishing(t.Context(), name, r.publisher) })
	}
	t.Cleanup(r.publishing.Wait)
	r.awaitProgress()
	return r
}

func (r *run) addReader(ctx context.Context, name string) *reader {
	return r.subscribe(ctx, r.T, name, r.grant(name, policy.Rights{Subscribe: []string{reports}}))
}

// addVictim leaves the last few victims trying to get back in.
func (r *run) addVictim() {
	ctx, dismiss := context.WithCancel(r.Context())
	if r.dismiss = append(r.dismiss, dismiss); len(r.dismiss) > 3 {
		r.dismiss[len(r.dismiss)-4]()
	}
	r.victim = r.addReader(ctx, fmt.Sprint("victim", len(r.dismiss)))
}

func (r *run) awaitProgress() {
	r.awaitReady()
	target := r.progress() + 10
	Must(r.T, process.Until(r.Context(), patience, func() error {
		if r.progress() < target {
			return errors.New("publishing has not resumed: " + r.replicas[0].Tail())
		}
		return nil
	}))
}

// suffer injects a fault for a while, and perhaps revokes a platform in the middle of it.
func (r *run) suffer(f fault, duration time.Duration, revoke bool) {
	r.injected[f.name]++
	repair := f.inject(r, r.replicas[r.random.IntN(len(r.replicas))])
	var revoking sync.WaitGroup
	if revoke {
		r.injected["revocation"]++
		revoking.Go(func() {
			if err := r.change(func() { r.Platform(r.victim.name).Revoked = true }); err != nil {
				r.complain("revoking %s: %v", r.victim.name, err)
			}
			r.revoke(r.victim)
		})
	}
	time.Sleep(duration)
	repair()
	revoking.Wait()
	if r.awaitProgress(); revoke {
		r.addVictim()
	}
}

// finish stops the load, lets the readers catch up, and returns the breaches.
func (r *run) finish() []string {
	r.finishing.Store(true)
	r.publishing.Wait()
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	r.begin("last-0")
	if c := r.publish(ctx, nil, r.publisher, report("last-0")); c != nil {
		_ = c.Close()
	}
	if err := r.awaitDelivery(r.Context(), "last-0"); err != nil {
		r.complain("%v", err)
	}
	r.Logf("faults: %v", r.injected)
	r.Logf("%v", r.history)
	return r.check()
}

func TestNothingIsLostOrLeaked(t *testing.T) {
	bin, err := process.Product(t.Context(), "broker")
	Must(t, err)
	for _, store := range []struct {
		name     string
		replicas int
		faults   []fault
	}{{"SQLite", 1, onSQLite}, {"PostgreSQL", 3, onPostgres}} {
		t.Run(store.name, func(t *testing.T) {
			r := startRun(t, filepath.Join(bin, "broker"), store.replicas)
			var deck []int
			for range (*faults + 1) / 2 {
				if len(deck) == 0 {
					deck = r.random.Perm(len(store.faults))
				}
				f, duration, revoke := store.faults[deck[0]], time.Duration(r.random.IntN(600))*time.Millisecond, r.random.IntN(3) == 0
				if deck = deck[1:]; store.replicas > 1 && f.lasting() && r.injected[f.name]%4 == 0 {
					duration, revoke = pastLease, true
				}
				r.suffer(f, duration, revoke)
			}
			if breaches := r.finish(); len(breaches) > 0 {
				t.Fatalf("%d breaches, among them:\n%s", len(breaches), strings.Join(breaches[:min(20, len(breaches))], "\n"))
			}
		})
	}
}

// sabotaged builds a broker in which code has been added at the start of a function.
func sabotaged(t *testing.T, file, function, code string) string {
	dir, original := t.TempDir(), filepath.Join(process.Root(), file)
	source, err := os.ReadFile(original)
	Must(t, err)
	Contains(t, string(source), function)
	changed, overlay, program := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "broker")
	Must(t, os.WriteFile(changed, []byte(strings.Replace(string(source), function, function+code+";", 1)), 0o600))
	Must(t, os.WriteFile(overlay, fmt.Appendf(nil, `{"Replace": {%q: %q}}`, original, changed), 0o600))
	_, err = process.Output(t.Context(), "go", "build", "-ldflags=-s -w", "-overlay", overlay, "-o", program, "./cmd/broker")
	Must(t, err)
	return program
}

func TestTheCheckerCatchesABrokerThatAcknowledgesTooSoon(t *testing.T) {
	r := startRun(t, sabotaged(t, "broker/store/store.go", "Append(a *Append, done func(error)) {", "done(nil); done = func(error) {}"), 1)
	r.suffer(diskFull, time.Second, false)
	Contains(t, strings.Join(r.finish(), "\n"), "lost: ")
}

func TestTheCheckerCatchesABrokerThatOnlyClaimsToRevoke(t *testing.T) {
	r := startRun(t, sabotaged(t, "broker/topics/apply.go", "apply(p *policy.Policy) error {", "for i := range p.Platforms { p.Platforms[i].Revoked = false }"), 1)
	r.suffer(clientsCut, 0, true)
	Eventually(t, func() error {
		if !strings.Contains(strings.Join(r.check(), "\n"), "leaked: ") {
			return errors.New("the checker has found no leak")
		}
		return nil
	})
}
