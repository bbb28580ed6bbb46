package policy

import (
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
)

// LabelName names a label for an administrator.
func (r *Rules) LabelName(id label.ID) string {
	if l := r.Catalog.Get(id); l != nil {
		return l.Name
	}
	return "(a label that is no longer in the Grid)"
}

// Visible returns the labels of the items of t that m may see, and may publish.
func (r *Rules) Visible(m *Member, t *Topic) label.Set {
	if len(t.AllowedLabels) == 0 {
		return m.Clearance
	}
	return m.Clearance.Intersect(t.AllowedLabels)
}

// DefaultLabel returns the label of an item that is published to t without one.
func (r *Rules) DefaultLabel(t *Topic) label.ID {
	if t.DefaultLabel != 0 {
		return t.DefaultLabel
	}
	return r.Catalog.Default.ID
}

// DecideLabel returns the label that an item gets when m publishes it to t.
// given is the publisher's label and marking that inside the payload; either may be absent.
func (r *Rules) DecideLabel(m *Member, t *Topic, given *label.Label, marking payload.Marking) (*label.Label, error) {
	chosen := given
	if chosen == nil {
		if chosen = r.Catalog.Get(r.DefaultLabel(t)); chosen == nil {
			return nil, Refuse(BadLabel, "the default label of topic %q is no longer in the catalog; give a label", t.Node)
		}
	}
	if marking.Highest != "" {
		marked, err := r.Catalog.Named(marking.Highest)
		if err != nil {
			return nil, Refuse(BadLabel, "the payload is marked %s, which is not in this grid's catalog", marking.Highest)
		}
		switch {
		case given != nil && !given.Dominates(marked):
			return nil, Refuse(LabelTooLow, "the payload is marked %s, which is above the label it was sent with", marked.Name)
		case given == nil && !marking.Partial:
			chosen = marked
		case given == nil: // the parts without a marking keep the default
			if chosen = r.Catalog.Join(chosen, marked); chosen == nil {
				return nil, Refuse(BadLabel, "no label covers both the payload's marking, %s, and the topic's default; give a label", marked.Name)
			}
		}
	}
	if !m.Clearance.Has(chosen.ID) {
		refusal := Refuse(NotCleared, "this platform is not cleared for the item's label")
		refusal.Secret = "the platform is not cleared for " + chosen.Name
		return nil, refusal
	}
	if !t.Allows(chosen.ID) {
		return nil, Refuse(LabelExcluded, "topic %q does not allow the label %s", t.Node, chosen.Name)
	}
	return chosen, nil
}

// DecideMessage says whether a stanza with the given label may go from one
// platform to another. related says whether they use a topic in common. The
// sender learns neither whether the recipient exists nor what it is cleared for.
func (r *Rules) DecideMessage(from, to *Member, id label.ID, related bool) Decision {
	switch {
	case from == nil:
		return r.noGrant()
	case from.ReadOnly:
		return deny(ReadOnly, "PlatformGrant %q is read-only", from.Grant)
	case !from.Clearance.Has(id):
		return deny(NotCleared, "this platform is not cleared for the stanza's label")
	case to == nil:
		return unreachable("the recipient has no grant in force")
	case !related && from != to:
		return unreachable("the two platforms share no topic")
	case !to.Clearance.Has(id):
		return unreachable("the recipient is not cleared for " + r.LabelName(id))
	}
	return Decision{}
}

func unreachable(secret string) Decision {
	return Decision{Refusal: &Refusal{Reason: Unreachable, Text: "the recipient cannot be reached with this stanza", Secret: secret}}
}

// Offline is the answer to a stanza that cannot wait for its recipient. The
// sender cannot tell it from a refusal by DecideMessage.
func Offline() error { return unreachable("the recipient is not connected").Err() }
