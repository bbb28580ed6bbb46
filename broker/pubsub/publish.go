package pubsub

import (
	"reflect"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// IsPublish reports whether a stanza is for Publish and not for Handle.
func IsPublish(stanza *wire.Element) bool {
	return stanza.Name.Local == "iq" && stanza.Attr("type") == "set" &&
		stanza.First().Is(nsPubSub, "pubsub") && stanza.First().Child(nsPubSub, "publish") != nil
}

// Publish handles a publish request (XEP-0060 §7.1). It calls reply, which must
// not block, when the items are on disk or have been refused.
func (s *Service) Publish(from string, iq *wire.Element, reply func([]byte)) {
	r := s.newRequest(from, iq)
	r.verb = r.query.Child(nsPubSub, "publish")
	r.node = r.verb.Attr("node")
	publication, err := r.readPublication()
	if err != nil {
		reply(r.reply(nil, err))
		return
	}
	s.topics.Publish(publication, func(ids []string, err error) {
		if err != nil {
			reply(r.reply(nil, err))
			return
		}
		b := make(wire.Buffer, 0, 192)
		b.Open("pubsub", "xmlns", nsPubSub).Open("publish", "node", r.node)
		for _, id := range ids {
			if id != "" {
				b.Empty("item", "id", id)
			}
		}
		reply(r.reply(*b.Close("publish", "pubsub"), nil))
	})
}

func (r *request) readPublication() (p topics.Publication, err error) {
	p = topics.Publication{Platform: r.platform, Node: r.node}
	if r.node == "" {
		return p, errNodeRequired
	}
	for _, item := range r.verb.All(nsPubSub, "item") {
		if len(item.Children) > 1 || strings.TrimSpace(item.Text()) != "" {
			return p, badRequest("invalid-payload", "an item holds one payload element and nothing else")
		}
		p.Items = append(p.Items, topics.NewItem{ID: item.Attr("id"), Payload: item.First()})
	}
	// A label in the wrong place must not leave the item unlabelled.
	if r.query.Child(NSLabel, "securitylabel") != nil || slices.ContainsFunc(r.verb.Children, misplacesLabel) {
		return p, badRequest("", "a security label goes inside <publish/>, as a <securitylabel/> in namespace "+NSLabel)
	}
	if p.Label, err = ReadLabel(r.rules.Catalog, r.verb); err != nil {
		r.topics.Audit(audit.Event{Action: "publish", Platform: r.platform, Topic: r.node}, err)
		return p, err
	}
	options, err := readForm(r.query.Child(nsPubSub, "publish-options"), nsPubSub+"#publish-options")
	if len(options) > 0 {
		p.Precondition = func(t *policy.Topic) error { return r.checkPreconditions(t, options) }
	}
	return p, err
}

func misplacesLabel(child *wire.Element) bool {
	_, refers := child.Lookup(nsLabelPubSub, "label")
	return refers || child.Name.Local == "securitylabel" && child.Name.Space != NSLabel
}

// checkPreconditions follows XEP-0060 §7.1.5: a field holds if setting it would change nothing.
func (r *request) checkPreconditions(t *policy.Topic, options submission) error {
	for _, f := range options {
		config := t.TopicConfig
		bound := settings(&config, r.labelView())
		i := slices.IndexFunc(bound, func(s setting) bool { return s.name == f.name })
		if i < 0 || bound[i].set(f) != nil || !reflect.DeepEqual(settings(&config, r.labelView())[i].values, bound[i].values) {
			return policy.Refuse(preconditionFailed, "topic %q does not have that value for %.100q", t.Node, f.name)
		}
	}
	return nil
}
