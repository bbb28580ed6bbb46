package explain

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Change is a piece of access that is gained or lost.
type Change struct {
	Gained bool   `json:"gained"`
	Fact   string `json:"fact"`
}

// Diff compares two sets of Grids. Facts name their Grid if there are several.
func Diff(before, after []*Grid) []Change {
	names := map[string]bool{}
	for _, g := range slices.Concat(before, after) {
		names[g.name()] = true
	}
	collect := func(grids []*Grid) map[string]bool {
		facts := map[string]bool{}
		for _, g := range grids {
			for _, fact := range g.facts() {
				if len(names) > 1 {
					fact = g.name() + ": " + fact
				}
				facts[fact] = true
			}
		}
		return facts
	}
	old, now := collect(before), collect(after)
	changes := []Change{}
	for _, fact := range slices.Concat(slices.Collect(maps.Keys(old)), slices.Collect(maps.Keys(now))) {
		if old[fact] != now[fact] {
			changes = append(changes, Change{now[fact], fact})
		}
	}
	slices.SortFunc(changes, func(a, b Change) int { return cmp.Compare(a.Fact, b.Fact) })
	return changes
}

func (g *Grid) name() string {
	return strings.TrimPrefix(g.Resources.Grid.Namespace+"/"+g.Resources.Grid.Name, "/")
}

// facts puts all access into sentences, so that any change to it changes one.
func (g *Grid) facts() []string {
	var facts []string
	say := func(holds bool, format string, args ...any) {
		if holds {
			facts = append(facts, fmt.Sprintf(format, args...))
		}
	}
	for _, a := range g.Access() {
		say(a.Read, "%s can read %s %s", a.Platform, a.Topic, a.Range)
		say(a.Publish, "%s can publish to %s %s", a.Platform, a.Topic, a.Range)
		say(a.Own, "%s can approve subscribers of %s and purge it", a.Platform, a.Topic)
	}
	for _, t := range g.Policy.Topics {
		say(t.AccessModel == policy.Authorize, "the owners of %s can let any platform that can see it subscribe", t.Node)
		for _, source := range t.ChainFrom {
			say(true, "the readers of %s also get %s from %s", t.Node, source.Node, source.Service)
		}
	}
	for _, peer := range g.Policy.Peers {
		say(true, "items can cross to and from %s %s", peer.Domain, g.describe(peer.Labels))
	}
	for _, m := range g.rules.Members() {
		cleared := g.describe(m.Clearance)
		for _, right := range []struct {
			verb     string
			patterns []string
			holds    bool
		}{{"read", m.Subscribe, true}, {"publish to", m.Publish, !m.ReadOnly}, {"own", m.Own, true}} {
			for _, pattern := range right.patterns {
				say(right.holds && g.rules.Declared(pattern) == nil, "%s can %s any other topic matching %q %s", m.Grant, right.verb, pattern, cleared)
			}
		}
		for _, pattern := range m.Create {
			say(!m.ReadOnly, "%s can create topics matching %q", m.Grant, pattern)
		}
		for _, key := range m.Keys {
			say(strings.HasPrefix(key, "sha256:"), "%s can log in with the key %s", m.Grant, key)
		}
		if t := m.Transmitter; t != nil {
			say(true, "%s can push tokens issued by %s", m.Grant, t.Issuer)
		}
		for _, node := range m.Receives() {
			say(m.Receiver.URL != "", "%s has %s pushed to %s", m.Grant, node, m.Receiver.URL)
		}
		say(m.Password != nil, "%s can log in with a password", m.Grant)
		say(!m.ExpiresAt.IsZero(), "%s loses its grant at %s", m.Grant, m.ExpiresAt.Format(time.RFC3339))
	}
	for _, c := range g.Policy.Clearances {
		say(!c.ExpiresAt.IsZero(), "Clearance %s ends at %s", c.Name, c.ExpiresAt.Format(time.RFC3339))
	}
	for _, grant := range g.Resources.Grants {
		say(grant.Spec.Credentials.DeliverTo != "", "namespace %s gets the credentials of %s", grant.Spec.Credentials.DeliverTo, grant.Name)
	}
	return facts
}
