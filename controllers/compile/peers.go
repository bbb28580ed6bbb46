package compile

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// compilePeers leaves out a peer that is faulty, and returns the first Problem.
func (c *compiler) compilePeers() (first Problem) {
	for i, spec := range c.Grid.Spec.Peers {
		field := fmt.Sprintf("spec.peers[%d]", i)
		peer := policy.Peer{Domain: Domain(spec.Domain), Address: spec.Address}
		var casProblem, labelsProblem, nameProblem Problem
		peer.CAs, casProblem = caBundle(field+".caBundle", spec.CABundle)
		if peer.Labels, labelsProblem = c.labels(field+".labels", spec.Labels...); len(spec.Labels) == 0 {
			peer.Labels = label.Set{c.catalog.Default.ID}
		}
		for _, name := range []string{peer.Domain, policy.ServiceOf(peer.Domain)} {
			if name == c.Policy.Domain || name == policy.ServiceOf(c.Policy.Domain) || c.isPeer(name) {
				nameProblem = Fault("InvalidPeer", field+".domain", "%s is a name of this Grid or of another of its peers", name)
			}
		}
		problem := cmp.Or(nameProblem, casProblem, labelsProblem)
		if first = cmp.Or(first, problem); !problem.Exists() {
			c.Policy.Peers = append(c.Policy.Peers, peer)
		}
	}
	return first
}

// isPeer reports whether a name is a peer's domain or its service.
func (c *compiler) isPeer(name string) bool {
	return slices.ContainsFunc(c.Policy.Peers, func(p policy.Peer) bool { return name == p.Domain || name == policy.ServiceOf(p.Domain) })
}

// sources keeps one whose service is no peer. It repeats nothing, and the broker says why.
func (c *compiler) sources(t *v1alpha1.Topic) (sources []policy.Source, _ Problem) {
	for _, spec := range t.Spec.ChainFrom {
		source := policy.Source{Service: cmp.Or(Domain(spec.Service), policy.ServiceOf(c.Policy.Domain)), Node: string(spec.Node)}
		if source == (policy.Source{Service: policy.ServiceOf(c.Policy.Domain), Node: NodeOf(t)}) {
			return nil, Fault("InvalidSource", "spec.chainFrom", "a topic cannot be its own source")
		}
		if !slices.Contains(sources, source) {
			sources = append(sources, source)
		}
	}
	return sources, Problem{}
}
