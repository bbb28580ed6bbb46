package pubsub

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const formAuthorization = nsPubSub + "#subscribe_authorization"

func (r *request) editConfig(parent *wire.Element) (topics.EditConfig, error) {
	form, err := readForm(parent, formNodeConfig)
	return func(config *policy.TopicConfig) error {
		return applyForm(settings(config, r.labelView()), form, topics.Invalid)
	}, err
}

// create follows XEP-0060 §8.1.
func (r *request) create() (wire.Buffer, error) {
	configure := r.query.Child(nsPubSub, "configure")
	if configure.Attr("node") != "" {
		return nil, badRequest("", "the <configure/> of a creation request takes no node attribute")
	}
	if r.node == nsCommands || commandAt(r.node) != nil {
		return nil, wire.StanzaErrorf("cancel", "conflict", "that node is a command")
	}
	edit, err := r.editConfig(configure)
	if err != nil {
		return nil, err
	}
	node, err := r.topics.Create(r.platform, r.node, edit)
	if err != nil {
		return nil, err
	}
	var b wire.Buffer
	return *b.Open("pubsub", "xmlns", nsPubSub).Empty("create", "node", node).Close("pubsub"), nil
}

func (r *request) writeConfig(config policy.TopicConfig) wire.Buffer {
	var b wire.Buffer
	b.Open("pubsub", "xmlns", nsOwner).Open(r.verb.Name.Local, "node", r.node)
	writeForm(&b, "form", formNodeConfig, fieldsOf(settings(&config, r.labelView())))
	return *b.Close(r.verb.Name.Local, "pubsub")
}

func (r *request) defaultConfig() (wire.Buffer, error) {
	if cmp.Or(r.verb.Attr("type"), "leaf") != "leaf" {
		return nil, StanzaError(policy.Refuse(noCollections, "only leaf nodes are offered"))
	}
	return r.writeConfig(r.rules.TopicDefaults), nil
}

func (r *request) getConfig() (wire.Buffer, error) {
	t, err := r.topics.Describe(r.platform, r.node, policy.Moderate)
	if err != nil {
		return nil, err
	}
	return r.writeConfig(t.TopicConfig), nil
}

func (r *request) setConfig() (wire.Buffer, error) {
	if r.verb.Child(nsForms, "x").Attr("type") == "cancel" {
		_, err := r.topics.Describe(r.platform, r.node, policy.Moderate)
		return nil, err
	}
	edit, err := r.editConfig(r.verb)
	if err != nil {
		return nil, err
	}
	return nil, r.topics.Configure(r.platform, r.node, edit)
}

func (r *request) deleteTopic() (wire.Buffer, error) { return nil, r.topics.Delete(r.platform, r.node) }

func (r *request) purge() (wire.Buffer, error) { return nil, r.topics.Purge(r.platform, r.node) }

// subscribers leaves out pending requests, as XEP-0060 §8.8.1.2 asks.
func (r *request) subscribers() (wire.Buffer, error) {
	entries, err := r.subscriberEntries()
	if err != nil {
		return nil, err
	}
	return r.writeList("subscription", slices.DeleteFunc(entries, func(e listEntry) bool { return e.state == "pending" }))
}

func (r *request) subscriberEntries() ([]listEntry, error) {
	subs, err := r.topics.Subscribers(r.platform, r.node)
	entries := make([]listEntry, len(subs))
	for i, sub := range subs {
		entries[i] = listEntry{jid: sub.Address, state: subscriptionState(sub)}
	}
	return entries, err
}

func (r *request) affiliates() (wire.Buffer, error) {
	entries, err := r.affiliateEntries()
	if err != nil {
		return nil, err
	}
	return r.writeList("affiliation", entries)
}

func (r *request) affiliateEntries() ([]listEntry, error) {
	standings, err := r.topics.Affiliates(r.platform, r.node)
	entries := make([]listEntry, len(standings))
	for i, s := range standings {
		entries[i] = listEntry{jid: s.Platform, state: string(s.Affiliation)}
	}
	return entries, err
}

var errBadEntry = policy.Refuse(topics.Invalid, "an entry needs a valid jid and a state that XEP-0060 defines")

func (r *request) setSubscribers() (wire.Buffer, error) {
	return r.modifyList("subscription", policy.Moderate, r.subscriberEntries, func(address, state string) error {
		if state != "subscribed" && state != "none" {
			return errBadEntry
		}
		return r.topics.Decide(r.platform, r.node, topics.Verdict{Address: address, Subscribed: state == "subscribed"})
	})
}

func (r *request) setAffiliates() (wire.Buffer, error) {
	named := map[string]bool{}
	for _, element := range r.verb.All(nsOwner, "affiliation") {
		if address, err := policy.ParseJID(element.Attr("jid")); err == nil {
			bare := address.Bare().String()
			if named[bare] { // XEP-0060 §8.9.2.4
				return nil, badRequest("", "the request has more than one affiliation for "+bare)
			}
			named[bare] = true
		}
	}
	return r.modifyList("affiliation", policy.Configure, r.affiliateEntries, func(address, state string) error {
		affiliation := policy.Affiliation(state)
		if state == "none" {
			affiliation = policy.None
		} else if !slices.Contains([]policy.Affiliation{policy.Owner, policy.Publisher, policy.PublishOnly, policy.Reader, policy.Outcast}, affiliation) {
			return errBadEntry
		}
		return r.topics.Affiliate(r.platform, r.node, policy.Bare(address), affiliation)
	})
}

// modifyList applies each entry on its own. If some are invalid, it returns
// those with their unchanged state (XEP-0060 §8.8.2.4, §8.9.2.4).
func (r *request) modifyList(entry string, action policy.Action, current func() ([]listEntry, error), set func(address, state string) error) (wire.Buffer, error) {
	if _, err := r.topics.Describe(r.platform, r.node, action); err != nil {
		return nil, err
	}
	elements := r.verb.All(nsOwner, entry)
	if limit := r.rules.Limits.PageSize; len(elements) > limit {
		return nil, wire.StanzaErrorf("modify", "policy-violation", "a request can change at most %d entries (pageSize)", limit)
	}
	var failed []listEntry
	var cause error
	for _, element := range elements {
		address, err := policy.ParseJID(element.Attr("jid"))
		if err != nil {
			err = errBadEntry
		} else if state := element.Attr(entry); state != "" {
			err = set(address.String(), state)
		}
		if _, refused := errors.AsType[*policy.Refusal](err); refused {
			failed, cause = append(failed, listEntry{jid: cmp.Or(address.String(), element.Attr("jid")), state: "none"}), err
		} else if err != nil {
			return nil, err
		}
	}
	if cause == nil {
		return nil, nil
	}
	entries, _ := current() // without them, the entries are reported as none
	for _, e := range entries {
		if i := slices.IndexFunc(failed, func(f listEntry) bool { return f.jid == e.jid }); i >= 0 {
			failed[i] = e
		}
	}
	b := r.openList(entry, failed)
	return *b.Close("pubsub"), cause
}

// answerRequest takes an owner's answer to a subscription request (XEP-0060 §8.6).
func (r *request) answerRequest() error {
	form, err := readForm(r.stanza, formAuthorization)
	if err != nil || form == nil {
		return err
	}
	r.node = form.value("pubsub#node")
	allow, decided := boolean(strings.TrimSpace(form.value("pubsub#allow")))
	address, err := policy.ParseJID(strings.TrimSpace(form.value("pubsub#subscriber_jid")))
	if err != nil || !decided || r.node == "" {
		return badRequest("", "the form needs pubsub#node, pubsub#subscriber_jid and pubsub#allow")
	}
	return r.topics.Decide(r.platform, r.node, topics.Verdict{Address: address.String(), Subscribed: allow, Answer: true})
}
