package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/backup"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

// maxBacklogs bounds the subscriptions that Activity lists.
const maxBacklogs = 1000

// Apply implements admin.Broker.
func (b *Broker) Apply(ctx context.Context, p *policy.Policy) (admin.State, error) {
	if p.Domain != b.config.Domain || p.Grid != b.config.Grid {
		return admin.State{}, fmt.Errorf("the policy is for another Grid than this broker's (%s)", b.config.Domain)
	}
	err := b.topics.Apply(p)
	if b.topics.Rules() != nil {
		b.openToPlatforms()
	}
	if b.replica != nil && err == nil {
		b.awaitReplicas(ctx, p.Revision)
	}
	switch {
	case errors.Is(err, topics.ErrStale):
		state, _ := b.State(ctx) // the revision is in it regardless
		return state, admin.ErrStale
	case errors.Is(err, store.ErrPolicyOutdated):
		// No restart can bring back what it revoked, so that much can be confirmed.
		slog.Error("the policy is in force but cannot be stored", "error", err)
	case err != nil:
		return admin.State{}, err
	}
	return b.State(ctx)
}

// awaitReplicas gives the others, and this one's lease, the moment that they need
// as a rule. State says whether that was enough.
func (b *Broker) awaitReplicas(ctx context.Context, revision int64) {
	const patience, pause = time.Second, 2 * time.Millisecond
	b.replica.Renew()
	for started := time.Now(); time.Since(started) < patience && ctx.Err() == nil; time.Sleep(pause) {
		if enforced, err := b.replicas.Enforced(revision); err != nil || enforced == revision && !b.topics.LeaseLapsed() {
			return
		}
	}
}

// follow puts in force a Policy that another replica has stored.
func (b *Broker) follow(p *policy.Policy) error {
	err := b.topics.Apply(p)
	if b.topics.Rules() != nil {
		b.openToPlatforms()
	}
	if errors.Is(err, topics.ErrStale) {
		return nil // the operator got here first
	}
	return err
}

// State implements admin.Broker.
func (b *Broker) State(context.Context) (admin.State, error) {
	report, err := b.topics.Report()
	state := admin.State{
		Revision: report.Revision, Enforced: report.Revision, Floor: report.Floor, Store: report.Store, Shared: b.replicas != nil, Stored: report.Stored,
		Pending: report.Pending, Excluded: report.Excluded, Durable: report.Stored || b.outlastsRestart(report.Revision),
	}
	if rules := b.topics.Rules(); rules != nil && rules.Leading {
		state.Leading, state.Receivers, state.Peers, state.Chains = true, b.tokens.Failing(), b.sessions.Peers(), b.chainStates(rules)
	}
	if b.replicas != nil && err == nil {
		if state.Enforced = 0; report.Stored { // until then the others have not heard of it
			state.Enforced, err = b.replicas.Enforced(report.Revision)
		}
	}
	return state, err
}

// outlastsRestart reports whether a restart would find no Policy before the given revision.
func (b *Broker) outlastsRestart(revision int64) bool {
	stored, err := b.store.Policy()
	return err == nil && (stored == nil || stored.Revision >= revision)
}

// Backup implements admin.Broker.
func (b *Broker) Backup(ctx context.Context, out io.Writer) error {
	err := b.store.Dump(ctx, out, b.config.Domain)
	b.topics.Audit(audit.Event{Action: "backup"}, err)
	return err
}

// Restore implements admin.Broker.
func (b *Broker) Restore(_ context.Context, in io.Reader, options admin.RestoreOptions) error {
	r, err := backup.NewReader(in)
	if err != nil {
		return err
	}
	return b.topics.Restore(r, topics.Restoration{Replace: options.Replace, WithAffiliations: options.WithAffiliations, KeepSetting: b.tokens.Restorable})
}

// Activity says who is connected and who is behind.
func (b *Broker) Activity() (admin.Activity, error) {
	var activity admin.Activity
	for _, c := range b.sessions.Connections() {
		activity.Connections = append(activity.Connections, admin.Connection(c))
	}
	backlogs, _, err := b.topics.Backlogs(maxBacklogs)
	for _, backlog := range backlogs {
		activity.Backlogs = append(activity.Backlogs, admin.Backlog{Topic: backlog.Node, Subscriber: backlog.Address, Events: backlog.Events})
	}
	return activity, err
}

// chainStates returns the state of each declared chain, by the node that repeats.
func (b *Broker) chainStates(rules *policy.Rules) map[string][]admin.Chain {
	states := map[string][]admin.Chain{}
	for _, chain := range b.topics.Chains() {
		state := admin.Chain{Source: chain.Source}
		switch {
		case chain.Creator != "":
			continue
		case rules.PeerService(chain.Source.Service) != nil:
			state.Trouble = b.sessions.SourceTrouble(chain)
		case chain.Source.Service != rules.Service:
			state.Trouble = chain.Source.Service + " is not the service of this Grid or of one of its peers"
		case !b.topics.May(policy.ChainReader, chain.Source.Node, policy.Read):
			state.Trouble = fmt.Sprintf("waiting for topic %q in this Grid", chain.Source.Node)
		}
		states[chain.Node] = append(states[chain.Node], state)
	}
	return states
}
