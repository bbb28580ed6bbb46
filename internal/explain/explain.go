// Package explain says who can do what in a Grid, and why. Every answer comes
// from the decisions that the broker itself makes.
package explain

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// Grid is a compiled Grid.
type Grid struct {
	compile.Result
	Resources compile.Resources
	rules     *policy.Rules
}

// New compiles a Grid as it will be once its certificates and Secrets exist.
// secret, if not nil, gives those of the Secrets that are at hand.
func New(resources compile.Resources, secret func(v1alpha1.SecretKeyReference) ([]byte, bool), now time.Time) (*Grid, error) {
	result := compile.Compile(compile.Input{
		Resources: resources, Now: now, IssuedKey: func(*v1alpha1.PlatformGrant) string { return "issued" },
		Secret: func(ref v1alpha1.SecretKeyReference) ([]byte, bool) {
			if secret != nil {
				if value, found := secret(ref); found {
					return value, true
				}
			}
			return []byte(string(ref.Name) + "/" + ref.Key), true
		},
	})
	rules, err := result.Policy.At(now)
	return &Grid{Result: result, Resources: resources, rules: rules}, err
}

// Access is what one platform can do with one topic.
type Access struct {
	Platform string `json:"platform"`
	Topic    string `json:"topic"`
	Publish  bool   `json:"publish"`
	Read     bool   `json:"read"`
	Own      bool   `json:"own"`
	// Labels are those of the items that it can publish or read there.
	Labels []string `json:"labels"`
	// Range is Labels in few words.
	Range string `json:"-"`
}

// Access lists what each platform can do with each declared topic, by topic.
func (g *Grid) Access() []Access {
	var all []Access
	members := g.rules.Members()
	for i := range g.Policy.Topics {
		t := &g.Policy.Topics[i]
		for _, m := range members {
			may := func(action policy.Action) bool { return g.rules.Decide(m, action, t, policy.None).Allowed() }
			a := Access{Platform: m.Grant, Topic: t.Node, Publish: may(policy.Publish), Read: may(policy.Read), Own: may(policy.Moderate)}
			if a.Publish || a.Read {
				visible := g.rules.Visible(m, t)
				a.Labels, a.Range = g.rules.Catalog.Names(visible), g.describe(visible)
				all = append(all, a)
			}
		}
	}
	slices.SortFunc(all, func(a, b Access) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Platform, b.Platform))
	})
	return all
}

// describe says "up to" a label where that covers exactly the set.
func (g *Grid) describe(set label.Set) string {
	catalog := g.rules.Catalog
	for _, l := range catalog.In(set) {
		if slices.Equal(catalog.UpTo(l), set) {
			return "up to " + l.Name
		}
	}
	if len(set) == 0 {
		return "at no label"
	}
	return "at " + strings.Join(catalog.Names(set), ", ")
}

// Caveats says what Access cannot show, because it is decided over XMPP.
func (g *Grid) Caveats() []string {
	var caveats []string
	for _, t := range g.Policy.Topics {
		if t.AccessModel == policy.Authorize {
			caveats = append(caveats, fmt.Sprintf("the owners of %s may have approved more readers", t.Node))
		}
		for _, source := range t.ChainFrom {
			caveats = append(caveats, fmt.Sprintf("the readers of %s also get the items of %s from %s", t.Node, source.Node, source.Service))
		}
	}
	for _, m := range g.rules.Members() {
		if len(m.Create) > 0 && !m.ReadOnly {
			caveats = append(caveats, fmt.Sprintf("%s can create topics matching %q, and hand out rights on them", m.Grant, m.Create))
		}
	}
	return caveats
}
