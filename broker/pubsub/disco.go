package pubsub

import (
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// features are those of XEP-0060 §10 that work here.
var features = []string{
	"config-node", "config-node-max", "create-and-configure", "create-nodes", "delete-items", "delete-nodes",
	"get-pending", "instant-nodes", "item-ids", "manage-subscriptions", "member-affiliation", "meta-data",
	"modify-affiliations", "multi-items", "outcast-affiliation", "persistent-items", "publish",
	"publish-only-affiliation", "publish-options", "publisher-affiliation", "purge-nodes", "retract-items",
	"retrieve-affiliations", "retrieve-default", "retrieve-default-sub", "retrieve-items", "retrieve-subscriptions",
	"rsm", "subscribe", "subscription-notifications", "subscription-options",
}

// WriteFeatures writes the features of a disco#info result.
func WriteFeatures(b *wire.Buffer, names ...string) {
	for _, name := range names {
		b.Empty("feature", "var", name)
	}
}

func (r *request) discoInfo() (wire.Buffer, error) {
	var b wire.Buffer
	b.Open("query", "xmlns", NSDiscoInfo, "node", r.node)
	switch c := commandAt(r.node); {
	case r.node == "":
		b.Empty("identity", "category", "pubsub", "type", "service", "name", "XMPP-Grid Broker")
		WriteFeatures(&b, NSDiscoInfo, NSDiscoItems, NSPing, nsRSM, nsCommands, nsForms, NSLabel, NSCatalog, nsLabelPubSub, nsPubSub)
		// The access-* features name the default model, not all that there are.
		WriteFeatures(&b, nsPubSub+"#access-"+string(r.rules.TopicDefaults.AccessModel))
		for _, feature := range features {
			WriteFeatures(&b, nsPubSub+"#"+feature)
		}
	case r.node == nsCommands:
		b.Empty("identity", "category", "automation", "type", "command-list")
	case c != nil:
		b.Empty("identity", "category", "automation", "type", "command-node", "name", c.title)
		WriteFeatures(&b, nsCommands, nsForms)
	default:
		t, err := r.topics.Describe(r.platform, r.node, policy.Discover)
		if err != nil {
			return nil, err
		}
		b.Empty("identity", "category", "pubsub", "type", "leaf", "name", t.Title)
		WriteFeatures(&b, nsPubSub, NSLabel, NSCatalog)
		writeForm(&b, "result", nsPubSub+"#meta-data", append(fieldsOf(settings(&t.TopicConfig, r.labelView())),
			field{name: "xmppgrid#format", kind: "text-single", label: "Payload format", values: one(string(t.PayloadType))},
			field{name: "pubsub#creation_date", kind: "text-single", label: "Created", values: one(t.Created.UTC().Format(time.RFC3339))}))
	}
	return *b.Close("query"), nil
}

func (r *request) discoItems() (wire.Buffer, error) {
	p, err := r.paging()
	if err != nil {
		return nil, err
	}
	var b wire.Buffer
	b.Open("query", "xmlns", NSDiscoItems, "node", r.node)
	switch r.node {
	case "":
		r.listTopics(&b, p)
	case nsCommands:
		for _, c := range commands {
			b.Empty("item", "jid", r.rules.Service, "node", c.node, "name", c.title)
		}
	default:
		if err := r.listItems(&b, p); err != nil {
			return nil, err
		}
	}
	return *b.Close("query"), nil
}

func (r *request) listTopics(b *wire.Buffer, p paging) {
	page, info := pageOf(p, r.topics.Topics(r.platform, policy.Discover),
		func(t *policy.Topic) string { return t.Node },
		func(t *policy.Topic) int { return len(t.Node) + len(t.Title) })
	var refs labelRefs
	for _, t := range page {
		b.Begin("item", "jid", r.rules.Service, "node", t.Node, "name", t.Title)
		refs.refer(b, r.rules.Catalog.Get(t.Label), "")
		b.Raw("/>")
	}
	refs.write(b)
	p.describe(b, info)
}

func (r *request) listItems(b *wire.Buffer, p paging) error {
	t, err := r.topics.Describe(r.platform, r.node, policy.Read)
	if err != nil || !t.PersistItems {
		return err
	}
	page, err := r.queryItems(p, store.Query{NoPayloads: true})
	if err != nil {
		return err
	}
	var refs labelRefs
	for _, item := range page.Items {
		b.Begin("item", "jid", r.rules.Service, "name", item.Item)
		refs.refer(b, shownLabel(r.rules.Catalog, item.Label, item.Marked), "")
		b.Raw("/>")
	}
	refs.write(b)
	p.describe(b, r.pageInfo(page))
	return nil
}
