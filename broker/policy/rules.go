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

	members   map[string]*Member
	declared  map[string]*Topic
	clientCAs *x509.CertPool
}

// Member is a platform whose grant is in force.
type Member struct {
	*Platform
	Clearance label.Set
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
	}
	r.clientCAs.AppendCertsFromPEM([]byte(p.ClientCAs))
	for i := range p.Topics {
		r.declared[p.Topics[i].Node] = &p.Topics[i]
	}
	everyone := label.Set{catalog.Default.ID}
	for i := range p.Platforms {
		platform := &p.Platforms[i]
		if platform.Revoked || r.expired(platform.ExpiresAt, now) {
			r.Ended[platform.JID] = true
		} else {
			r.members[platform.JID] = &Member{Platform: platform, Clearance: everyone}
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
	return r, nil
}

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
		slices.Equal(a.Publish, b.Publish) && slices.Equal(a.Create, b.Create)
}
