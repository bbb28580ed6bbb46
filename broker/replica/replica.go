// Package replica makes brokers that share a PostgreSQL store behave as one.
//
// A replica serves only while it holds a lease, which records the revision of the
// Policy that it enforces. It takes its lease to end sooner than the database
// does. So when no live lease has an older revision, nobody serves an older Policy.
package replica

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

const (
	// A lease lasts leaseTime in the database, and is relied on for servingTime.
	leaseTime, servingTime = 8 * time.Second, 6 * time.Second
	renewEvery             = time.Second
	renewTimeout           = 2 * time.Second
	watchEvery             = 100 * time.Millisecond
	// pollEvery is the most that a lost notification delays anything.
	pollEvery = time.Second
	tidyEvery = 30 * time.Second
)

// Config connects a Replica to the rest of its broker.
type Config struct {
	Grid     string
	Store    *store.Store
	Replicas *store.Replicas
	Topics   *topics.Service
	// Apply puts in force a Policy that another replica has stored.
	Apply func(*policy.Policy) error
	// Relayed takes what another replica has relayed.
	Relayed func(content []byte)
}

// Replica is one broker's part in that.
type Replica struct {
	Config
	stop    context.CancelFunc
	running sync.WaitGroup
	renew   topics.Signal
	woken   topics.Signal
	// until is when the lease ends. Only the renewing goroutine uses it.
	until time.Time

	mu      sync.Mutex
	touched map[int64]bool
	// stopListening ends a connection that may have gone silent.
	stopListening context.CancelFunc
}

// Start joins the other replicas.
func Start(config Config) *Replica {
	ctx, stop := context.WithCancel(context.Background())
	r := &Replica{Config: config, stop: stop, renew: topics.NewSignal(), woken: topics.NewSignal(), touched: map[int64]bool{}, stopListening: func() {}}
	for _, work := range []func(context.Context){r.keepLease, r.watchLease, r.listen, r.follow} {
		r.running.Go(func() { work(ctx) })
	}
	r.Renew()
	return r
}

// Renew renews the lease at once, as after a new Policy.
func (r *Replica) Renew() { r.renew.Send() }

// Close gives up the lease. The broker must have stopped serving.
func (r *Replica) Close() {
	r.stop()
	r.Replicas.Interrupt()
	r.running.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), renewTimeout)
	defer cancel()
	_ = r.Replicas.Leave(ctx) // failing that, it runs out
}

func wait(ctx context.Context, signal topics.Signal, ticker *time.Ticker) (ticked, alive bool) {
	select {
	case <-ctx.Done():
	case <-signal:
	case <-ticker.C:
		ticked = true
	}
	return ticked, ctx.Err() == nil
}

func (r *Replica) keepLease(ctx context.Context) {
	ticker := time.NewTicker(renewEvery)
	defer ticker.Stop()
	for failing := false; ; {
		if _, alive := wait(ctx, r.renew, ticker); !alive {
			return
		}
		err := r.renewOnce(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			slog.Error("cannot renew the lease, and will stop serving unless that changes", "error", err)
		}
		failing = err != nil
	}
}

var errForeign = errors.New("the brokers of another Grid are using this database; give each Grid its own")

func (r *Replica) roster(ctx context.Context) (store.Roster, error) {
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	roster, err := r.Replicas.Roster(ctx, r.Grid)
	if err == nil && roster.Foreign > 0 {
		err = errForeign
	}
	return roster, err
}

// renewOnce renews only a lease that is up to date, so a replica that cannot
// follow the Policy loses its lease and holds up no revocation.
func (r *Replica) renewOnce(ctx context.Context) error {
	roster, err := r.roster(ctx)
	if err == nil {
		err = r.followPolicy(roster)
	}
	revision := r.Topics.Enforced()
	if err != nil || revision == 0 {
		return err
	}
	asked := time.Now()
	renewal, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	if err := r.Replicas.Renew(renewal, r.Grid, revision, leaseTime); err != nil {
		return err
	}
	unbroken := time.Until(r.until) > 0
	if roster, err = r.roster(ctx); err != nil {
		return err
	}
	if roster.Revision > revision {
		r.Renew()
		if !unbroken {
			return nil // that Policy may have been confirmed while this replica had no lease
		}
	}
	if !unbroken {
		if err := r.Topics.CatchUp(nil); err != nil {
			return err
		}
	}
	r.until = asked.Add(servingTime)
	r.Topics.Lease(r.until, roster.Leading)
	return nil
}

// followPolicy takes the stored Policy. A replica that starts alone waits for the
// operator instead, in case the database has been put back to an earlier day.
func (r *Replica) followPolicy(roster store.Roster) error {
	if current := r.Topics.Enforced(); roster.Revision <= current || current == 0 && roster.Others == 0 {
		return nil
	}
	p, err := r.Store.Policy()
	if err != nil || p.Grid != r.Grid {
		return err
	}
	return r.Apply(p)
}

// watchLease frees all that waits for a database that has gone, so that the
// replica can start afresh when it is back.
func (r *Replica) watchLease(ctx context.Context) {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	var interrupted time.Time
	for held := false; ; {
		if _, alive := wait(ctx, nil, ticker); !alive {
			return
		}
		lapsed := r.Topics.LeaseLapsed()
		if lapsed && held && time.Since(interrupted) > servingTime {
			interrupted = time.Now()
			r.Replicas.Interrupt()
			r.mu.Lock()
			r.stopListening()
			r.mu.Unlock()
		}
		if lapsed {
			r.Topics.EnforceLease()
		}
		held = held || !lapsed && r.Topics.Enforced() != 0
	}
}

func (r *Replica) listen(ctx context.Context) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for alive := true; alive; _, alive = wait(ctx, nil, ticker) {
		listening, stop := context.WithCancel(ctx)
		r.mu.Lock()
		r.stopListening = stop
		r.mu.Unlock()
		_ = r.Replicas.Listen(listening, r.wake) // polling covers for it, and the lease reports an outage
		stop()
	}
}

func (r *Replica) wake(notice store.Notice) {
	if notice.Policy {
		r.Renew()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range notice.Topics {
		r.touched[id] = true
	}
	r.touched[0] = r.touched[0] || notice.Relayed
	r.woken.Send()
}

// follow reads what the others have done. Errors are left to the next poll.
func (r *Replica) follow(ctx context.Context) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	var relayed int64
	for tidied := time.Now(); ; {
		polling, alive := wait(ctx, r.woken, ticker)
		if !alive {
			return
		}
		r.mu.Lock()
		touched := r.touched
		r.touched = map[int64]bool{}
		r.mu.Unlock()
		if len(touched) > 0 {
			_ = r.Topics.CatchUp(slices.Collect(maps.Keys(touched)))
		}
		if polling {
			_ = r.Topics.CatchUp(nil)
		}
		if polling || touched[0] {
			relayed = r.takeRelayed(relayed)
		}
		if time.Since(tidied) > tidyEvery {
			_, tidied = r.Replicas.Tidy(), time.Now()
		}
	}
}

func (r *Replica) takeRelayed(after int64) int64 {
	for {
		rows, _ := r.Replicas.Relayed(after)
		if len(rows) == 0 {
			return after
		}
		for _, row := range rows {
			r.Relayed(row.Content)
			after = row.Seq
		}
	}
}
