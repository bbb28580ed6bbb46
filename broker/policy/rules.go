package policy

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// Rules is a Policy as it stands at one moment, indexed for decisions. It is
// immutable, and is replaced when the Policy changes or something in it expires.
type Rules struct {
	*Policy
	Catalog *label.Catalog
	// Service is the address of the Grid's topics.
	Service string
	// Until is when a grant or a Clearance next expires, or zero.
	Until time.Time
	// Ended holds the platforms that are revoked or have expired.
	Ended map[string]bool
	// Leading is set on the one replica that does the work that must run once.
	Leading bool
	// Suspended is set while the broker cannot know that these rules are the
	// latest, or has the wrong store. They then have no members, and refuse everything as Unavailable.
	Suspended bool

	members             map[string]*Member
	peers               map[string]*Peer // by each of its two names
	declared            map[string]*Topic
	clientCAs           *x509.CertPool
	byToken             map[string]*Member
	byIssuer, receivers map[string][]*Member
}

// Member is a platform whose grant is in force.
type Member struct {
	*Platform
	Clearance label.Set
	// Peer is set for a platform in a peer's domain.
	Peer *Peer
}

// At returns the rules that p gives at the time now.
func (p *Policy) At(now time.Time) (*Rules, error) {
	catalog, err := label.NewCatalog(p.Labels)
	if err != nil {
		return nil, fmt.Errorf("security policy: %w", err)
	}
	l := p.Limits
	if p.Domain == "" || min(l.MaxStanzaSize, l.PublishRate, l.ConnectionsPerPlatform, l.PageSize) < 1 {
		return nil, errors.New("a policy needs a domain and positive limits")
	}
	r := &Rules{
		Policy: p, Catalog: catalog, Service: ServiceOf(p.Domain), clientCAs: x509.NewCertPool(), Ended: map[string]bool{},
		members: make(map[string]*Member, len(p.Platforms)), declared: make(map[string]*Topic, len(p.Topics)),
		byToken: map[string]*Member{}, byIssuer: map[string][]*Member{}, receivers: map[string][]*Member{},
	}
	r.clientCAs.AppendCertsFromPEM([]byte(p.ClientCAs))
	for i := range p.Topics {
		r.declared[p.Topics[i].Node] = &p.Topics[i]
	}
	r.peers = make(map[string]*Peer, 2*len(p.Peers))
	for i := range p.Peers {
		r.peers[p.Peers[i].Domain], r.peers[ServiceOf(p.Peers[i].Domain)] = &p.Peers[i], &p.Peers[i]
	}
	everyone := label.Set{catalog.Default.ID}
	for i := range p.Platforms {
		platform := &p.Platforms[i]
		if platform.Revoked || r.expired(platform.ExpiresAt, now) {
			r.Ended[platform.JID] = true
		} else if peer := r.PeerOf(platform.JID); peer != nil || r.IsLocal(platform.JID) {
			r.admit(&Member{Platform: platform, Clearance: everyone, Peer: peer})
		}
	}
	for _, c := range p.Clearances {
		if r.expired(c.ExpiresAt, now) {
			continue
		}
		labels := c.Labels.Intersect(catalog.All)
		for _, jid := range c.Platforms {
			if m := r.members[jid]; m != nil {
				m.Clearance = m.Clearance.Union(labels)
			}
		}
	}
	for _, m := range r.members {
		if m.Peer != nil {
			m.Clearance = m.Clearance.Intersect(m.Peer.Labels)
		}
	}
	r.members[ChainReader] = &Member{Platform: &Platform{JID: ChainReader, Rights: Rights{Subscribe: []string{"*"}}}, Clearance: catalog.All}
	return r, nil
}

// For returns the rules of a replica that leads, or does not.
func (r *Rules) For(leading bool) *Rules {
	own := *r
	own.Leading = leading
	return &own
}

// Suspend returns the rules of a broker that must serve nobody.
func (r *Rules) Suspend() *Rules {
	return &Rules{Policy: r.Policy, Catalog: r.Catalog, Service: r.Service, Suspended: true, declared: r.declared, clientCAs: r.clientCAs}
}

func (r *Rules) admit(m *Member) {
	r.members[m.JID] = m
	r.indexTransmitter(m)
	for _, node := range m.Receives() {
		r.receivers[node] = append(r.receivers[node], m)
	}
}

// ReceiversOf returns the platforms whose receivers list a node.
func (r *Rules) ReceiversOf(node string) []*Member { return r.receivers[node] }

// expired also notes a coming expiry in r.Until.
func (r *Rules) expired(at, now time.Time) bool {
	if at.IsZero() {
		return false
	}
	if at.After(now) && (r.Until.IsZero() || at.Before(r.Until)) {
		r.Until = at
	}
	return !at.After(now)
}

// Member returns the platform with the given bare JID, or nil if it has no
// grant in force. Decisions accept nil, and refuse it everything.
func (r *Rules) Member(jid string) *Member { return r.members[jid] }

// Members returns the platforms whose grants are in force, in the Policy's order.
func (r *Rules) Members() []*Member {
	members := make([]*Member, 0, len(r.members))
	for i := range r.Platforms {
		if m := r.members[r.Platforms[i].JID]; m != nil {
			members = append(members, m)
		}
	}
	return members
}

// Declared returns the topic that a Topic resource declares at node, or nil.
func (r *Rules) Declared(node string) *Topic { return r.declared[node] }

// SameAccess reports whether two Members have the same rights and clearance.
func SameAccess(a, b *Member) bool {
	return a != nil && b != nil && a.ReadOnly == b.ReadOnly && slices.Equal(a.Clearance, b.Clearance) &&
		slices.Equal(a.Subscribe, b.Subscribe) && slices.Equal(a.Own, b.Own) &&
		slices.Equal(a.Publish, b.Publish) && slices.Equal(a.Create, b.Create) && slices.Equal(a.Receives(), b.Receives())
}
