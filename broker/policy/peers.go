package policy

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// Peer is another organisation's server.
type Peer struct {
	Domain string `json:"domain"`
	// Address is host:port, or empty to look it up in DNS.
	Address string `json:"address,omitempty"`
	// CAs is the PEM bundle that is trusted for this peer only.
	CAs string `json:"cas"`
	// Labels are all that may cross, in either direction.
	Labels label.Set `json:"labels"`
}

// Source is a topic that another one repeats.
type Source struct {
	Service string `json:"service"`
	Node    string `json:"node"`
}

// ChainReader is who reads for a chain that a Topic resource declares. It may read
// all, because labels follow the items. No JID can be equal to it.
const ChainReader = "\x01chain"

// DomainOf returns the domain of a normalised address.
func DomainOf(address string) string {
	bare := Bare(address)
	return bare[strings.IndexByte(bare, '@')+1:]
}

// IsLocal reports whether an address is in the Grid's domain or its service's.
func (r *Rules) IsLocal(address string) bool {
	domain := DomainOf(address)
	return domain == r.Domain || domain == r.Service
}

// PeerOf returns the peer that speaks for an address, or nil.
func (r *Rules) PeerOf(address string) *Peer { return r.peers[DomainOf(address)] }

// PeerService returns the peer if the address is its server or its topics, and not one of its platforms.
func (r *Rules) PeerService(address string) *Peer { return r.peers[Bare(address)] }

// Verify checks that a certificate chain is the peer's, for one of its two names.
// Public CAs issue for server authentication only,
// so that usage is accepted from a peer that connects to us, too.
func (p *Peer) Verify(name string, chain []*x509.Certificate, now time.Time) error {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(p.CAs))
	path, err := verify(chain, roots, x509.ExtKeyUsageServerAuth, now)
	if err != nil {
		return err
	}
	host, err := idna.ToASCII(name)
	if err != nil || chain[0].VerifyHostname(host) != nil && !provesByOtherName(path, name, host) {
		return fmt.Errorf("the certificate is not valid for %s", name)
	}
	return nil
}

// oidSRVName is id-on-dnsSRV (RFC 4985).
var oidSRVName = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 8, 7}

// provesByOtherName looks for an SRV-ID or an XmppAddr (RFC 6120 §13.7.1.2.1).
// crypto/x509 does not hold those to a CA's name constraints, so they count only
// where it has none.
func provesByOtherName(chain []*x509.Certificate, name, host string) bool {
	has := func(kind asn1.ObjectIdentifier, wanted string) bool {
		return slices.ContainsFunc(otherNames(chain[0], kind), func(own string) bool { return strings.EqualFold(own, wanted) })
	}
	constrained := slices.ContainsFunc(chain, func(c *x509.Certificate) bool { return len(c.PermittedDNSDomains)+len(c.ExcludedDNSDomains) > 0 })
	return !constrained && (has(oidSRVName, "_xmpp-server."+host) || has(OIDXMPPAddr, name))
}

// DecidePeer says whether a stanza may pass between a platform of ours and a
// peer's topics. id is zero for one that has no content, and writes is set if
// the platform would publish or change something there.
func (r *Rules) DecidePeer(m *Member, peer *Peer, id label.ID, writes bool) Decision {
	switch {
	case m == nil || m.Peer != nil:
		return r.noGrant()
	case writes && m.ReadOnly:
		return deny(ReadOnly, "PlatformGrant %q is read-only", m.Grant)
	case id != 0 && !m.Clearance.Has(id):
		return deny(NotCleared, "this platform is not cleared for a label in the stanza")
	case id != 0 && !peer.Labels.Has(id):
		return deny(NotCleared, "the label %s may not cross to or from %s", r.LabelName(id), peer.Domain)
	}
	return Decision{}
}

// DecideHeld says whether a platform may have an event that has waited for it since
// before its peer left the Policy. That peer's labels were applied when it came.
func (r *Rules) DecideHeld(m *Member, id label.ID) Decision {
	return r.DecidePeer(m, &Peer{Labels: r.Catalog.All}, id, false)
}

// Covering returns the label that an item needs once it has left its topic: one
// that also protects what the topic's own label did. It is nil if there is none.
func (r *Rules) Covering(t *Topic, id label.ID) *label.Label {
	item := r.Catalog.Get(id)
	if t.Label == 0 || item == nil {
		return item
	} else if own := r.Catalog.Get(t.Label); own != nil {
		return r.Catalog.Join(item, own)
	}
	return nil
}
