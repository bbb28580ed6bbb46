package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/xmppgrid/xmppgrid/broker/admin"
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

// State implements admin.Broker.
func (b *Broker) State(context.Context) (admin.State, error) {
	report, err := b.topics.Report()
	return admin.State{
		Revision: report.Revision, Floor: report.Floor, Stored: report.Stored, Pending: report.Pending, Excluded: report.Excluded,
		Receivers: b.tokens.Failing(), Peers: b.sessions.Peers(), Chains: b.chainStates(),
	}, err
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
func (b *Broker) chainStates() map[string][]admin.Chain {
	rules, states := b.topics.Rules(), map[string][]admin.Chain{}
	if rules == nil {
		return nil
	}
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
