package pubsub

import (
	"slices"
	"strconv"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Namespaces of XEP-0258 and XEP-0314.
const (
	NSLabel   = "urn:xmpp:sec-label:0"
	NSCatalog = "urn:xmpp:sec-label:catalog:2"
	NSESS     = "urn:xmpp:sec-label:ess:0"

	nsLabelPubSub = "urn:xmpp:sec-label:pubsub:0"
	nsLabelErrors = "urn:xmpp:sec-label:pubsub:errors:0"
)

// ReadLabel returns the label of the <securitylabel/> child of parent. It
// returns nil if there is none, or if that asks for the default.
func ReadLabel(catalog *label.Catalog, parent *wire.Element) (*label.Label, error) {
	switch found := parent.All(NSLabel, "securitylabel"); len(found) {
	case 0:
		return nil, nil
	case 1:
		return ResolveLabel(catalog, found[0])
	default:
		return nil, policy.Refuse(policy.BadLabel, "there can be only one <securitylabel/>")
	}
}

// ResolveLabel is ReadLabel for the <securitylabel/> element itself. Its display
// marking decides nothing.
func ResolveLabel(catalog *label.Catalog, element *wire.Element) (*label.Label, error) {
	primary := element.All(NSLabel, "label")
	if len(primary) != 1 {
		return nil, policy.Refuse(policy.BadLabel, "a <securitylabel/> needs exactly one <label/>")
	}
	var encoded []string
	empty := true
	for _, holder := range append(primary, element.All(NSLabel, "equivalentlabel")...) {
		empty = empty && len(holder.Children) == 0 && strings.TrimSpace(holder.Text()) == ""
		for _, ess := range holder.All(NSESS, "esssecuritylabel") {
			encoded = append(encoded, ess.Text())
		}
	}
	if empty {
		return nil, nil
	}
	l, err := catalog.Resolve(encoded)
	if err != nil {
		return nil, policy.Refuse(policy.BadLabel, "%s", err)
	}
	return l, nil
}

// WriteLabel writes a label with the catalog's own display marking.
func WriteLabel(b *wire.Buffer, l *label.Label, attrs ...string) {
	b.Begin("securitylabel", "xmlns", NSLabel).Attrs(attrs...).Raw(">")
	b.Leaf("displaymarking", l.Name, "fgcolor", l.Foreground, "bgcolor", l.Background)
	b.Open("label").Leaf("esssecuritylabel", l.ESS, "xmlns", NSESS).Close("label", "securitylabel")
}

// shownLabel returns the label to put on an item, or nil where its absence says the same.
func shownLabel(catalog *label.Catalog, id label.ID, marked bool) *label.Label {
	if id == catalog.Default.ID && !marked {
		return nil
	}
	return catalog.Get(id)
}

// labelRefs gives each label of a list one element, which its items refer to (XEP-0314 §5.2).
type labelRefs []*label.Label

// refer adds the reference to the start tag being written, which may hold the
// declarations in scope.
func (refs *labelRefs) refer(b *wire.Buffer, l *label.Label, scope string) {
	if l == nil {
		return
	}
	if !slices.Contains(*refs, l) {
		*refs = append(*refs, l)
	}
	prefix := wire.FreePrefix(scope, "slps")
	b.Attrs("xmlns:"+prefix, nsLabelPubSub, prefix+":label", refID(slices.Index(*refs, l)))
}

func (refs *labelRefs) write(b *wire.Buffer) {
	for i, l := range *refs {
		WriteLabel(b, l, "xmlns:slps", nsLabelPubSub, "slps:id", refID(i))
	}
}

func refID(index int) string { return "seclabel-" + strconv.Itoa(index+1) }

// Catalog answers a catalog request that was sent to the Grid's domain, as XEP-0258 §4 has it.
func (s *Service) Catalog(from string, iq *wire.Element) ([]byte, error) {
	return s.newRequest(from, iq).catalog()
}

// catalog lists the labels that the platform may use, on one topic if it names one.
func (r *request) catalog() (wire.Buffer, error) {
	usable, fallback := r.labelView().known, r.rules.Catalog.Default.ID
	if r.node != "" {
		t, err := r.topics.Describe(r.platform, r.node, policy.Discover)
		if err != nil {
			return nil, err
		}
		usable, fallback = t.Labels, r.rules.DefaultLabel(t.Topic)
	}
	var b wire.Buffer
	b.Open("catalog", "xmlns", NSCatalog, "to", r.query.Attr("to"), "node", r.node, "name", r.rules.Domain, "restrict", "true")
	for _, l := range r.rules.Catalog.In(usable) {
		b.Begin("item", "selector", l.Name)
		if l.ID == fallback {
			b.Attrs("default", "true")
		}
		WriteLabel(b.Raw(">"), l)
		b.Close("item")
	}
	return *b.Close("catalog"), nil
}
