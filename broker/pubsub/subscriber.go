package pubsub

import (
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const formOptions = nsPubSub + "#subscribe_options"

func subscriptionState(sub topics.Subscription) string {
	if sub.Pending {
		return "pending"
	}
	return "subscribed"
}

// subscribe follows XEP-0060 §6.1 and §6.3.7.
func (r *request) subscribe() (wire.Buffer, error) {
	address, err := r.ownAddress(badRequest("invalid-jid", "a platform can subscribe only its own address"))
	if err != nil {
		return nil, err
	}
	options := r.query.Child(nsPubSub, "options")
	if options.Attr("node") != "" || options.Attr("jid") != "" {
		return nil, badRequest("", "the <options/> of a subscription request takes no attributes")
	}
	edit, err := r.editOptions(options)
	if err != nil {
		return nil, err
	}
	sub, last, err := r.topics.Subscribe(r.platform, r.node, address, edit)
	if err != nil {
		return nil, err
	}
	if r.response.Follow = r.node; last != nil {
		Notify((*wire.Buffer)(&r.response.Then), last)
	}
	var b wire.Buffer
	b.Open("pubsub", "xmlns", nsPubSub).Empty("subscription", "node", r.node, "jid", address, "subscription", subscriptionState(sub))
	if options != nil {
		r.writeOptions(b.Open("options"), "result", sub.Options).Close("options")
	}
	return *b.Close("pubsub"), nil
}

func (r *request) unsubscribe() (wire.Buffer, error) {
	address, err := r.ownAddress(errNotYours)
	if err != nil {
		return nil, err
	}
	return nil, r.topics.Unsubscribe(r.platform, r.node, address)
}

func (r *request) optionSettings(options *store.Options, deliver *bool) []setting {
	return []setting{
		boolSetting("pubsub#deliver", "Deliver notifications", deliver),
		r.labelView().multi("sec-label#clearance", "Limit to these labels (none: all)", &options.Labels),
	}
}

func (r *request) editOptions(parent *wire.Element) (topics.EditOptions, error) {
	form, err := readForm(parent, formOptions)
	return func(options *store.Options) error {
		deliver := !options.Muted
		err := applyForm(r.optionSettings(options, &deliver), form, badOptions)
		options.Muted = !deliver
		return err
	}, err
}

func (r *request) writeOptions(b *wire.Buffer, kind string, options store.Options) *wire.Buffer {
	writeForm(b, kind, formOptions, fieldsOf(r.optionSettings(&options, new(!options.Muted))))
	return b
}

func (r *request) getOptions() (wire.Buffer, error) {
	address, err := r.ownAddress(errNotYours)
	if err != nil {
		return nil, err
	}
	subs, err := r.topics.Subscriptions(r.platform, r.node)
	if err != nil {
		return nil, err
	}
	for _, sub := range subs {
		if sub.Address == address {
			var b wire.Buffer
			b.Open("pubsub", "xmlns", nsPubSub).Open("options", "node", r.node, "jid", address)
			return *r.writeOptions(&b, "form", sub.Options).Close("options", "pubsub"), nil
		}
	}
	return nil, StanzaError(policy.Refuse(topics.NotSubscribed, "%s is not subscribed to topic %q", address, r.node))
}

func (r *request) setOptions() (wire.Buffer, error) {
	address, err := r.ownAddress(errNotYours)
	if err != nil {
		return nil, err
	}
	edit, err := r.editOptions(r.verb)
	if err != nil {
		return nil, err
	}
	return nil, r.topics.SetOptions(r.platform, r.node, address, edit)
}

func (r *request) defaultOptions() (wire.Buffer, error) {
	if r.node != "" {
		if _, err := r.topics.Describe(r.platform, r.node, policy.See); err != nil {
			return nil, err
		}
	}
	var b wire.Buffer
	b.Open("pubsub", "xmlns", nsPubSub).Open("default", "node", r.node)
	return *r.writeOptions(&b, "result", store.Options{}).Close("default", "pubsub"), nil
}

func (r *request) ownSubscriptions() (wire.Buffer, error) {
	subs, err := r.topics.Subscriptions(r.platform, r.node)
	if err != nil {
		return nil, err
	}
	entries := make([]listEntry, len(subs))
	for i, sub := range subs {
		entries[i] = listEntry{sub.Node, sub.Address, subscriptionState(sub)}
	}
	return r.writeList("subscription", entries)
}

func (r *request) ownAffiliations() (wire.Buffer, error) {
	standings, err := r.topics.Standings(r.platform, r.node)
	if err != nil {
		return nil, err
	}
	entries := make([]listEntry, len(standings))
	for i, s := range standings {
		entries[i] = listEntry{node: s.Node, state: string(s.Affiliation)}
	}
	return r.writeList("affiliation", entries)
}
