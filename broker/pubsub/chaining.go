package pubsub

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsChaining   = nsPubSub + "#chaining"
	nsUnchaining = "https://xmppgrid.dev/protocol/unchaining"
	nsAddresses  = "http://jabber.org/protocol/address"
)

// Ask sends an IQ set to a peer, and returns its answer.
type Ask func(from, to string, body []byte) (*wire.Element, error)

// chainForm and chain follow XEP-0253 §2.
func (r *request) chainForm() ([]field, error) {
	_, err := r.ownedNodes()
	return []field{
		{name: "local-node", kind: "text-single", label: "The topic that repeats", required: true},
		{name: "remote-service", kind: "jid-single", label: "The service of the source", required: true},
		{name: "remote-node", kind: "text-single", label: "The source", required: true},
	}, err
}

func readChain(value func(string) string) (node string, source policy.Source, _ error) {
	service, err := policy.ParseJID(strings.TrimSpace(value("remote-service")))
	node, source = value("local-node"), policy.Source{Service: service.String(), Node: value("remote-node")}
	if err != nil || node == "" || source.Node == "" || source.Service != policy.DomainOf(source.Service) {
		return "", source, commandError("bad-payload", "the form needs local-node, remote-node, and a domain as remote-service")
	}
	return node, source, nil
}

// chain stores the chain before it subscribes at a peer, so that no event is missed.
func (r *request) chain(form submission) error {
	node, source, err := readChain(form.value)
	if err == nil {
		err = r.topics.AddChain(r.platform, node, source)
	}
	if err != nil || source.Service == r.rules.Service {
		return err
	}
	if _, err = r.SubscribeAt(topics.Chain{Creator: r.platform}.Subscriber(r.rules), source); err != nil {
		_ = r.topics.RemoveChain(r.platform, node, source) // if it stays, it gets nothing, and is removed when refused again
	}
	return err
}

// unchainForm lists the chains that were made by command.
func (r *request) unchainForm() ([]field, error) {
	chains := field{name: "chains", kind: "list-multi", label: "Chains to undo"}
	for _, c := range r.topics.ChainsOwnedBy(r.platform) {
		chains.options = append(chains.options, url.Values{"local-node": {c.Node}, "remote-service": {c.Source.Service}, "remote-node": {c.Source.Node}}.Encode())
	}
	_, err := r.ownedNodes()
	return []field{chains}, err
}

func (r *request) unchain(form submission) error {
	for _, f := range form {
		for _, option := range f.values {
			values, _ := url.ParseQuery(option) // what it cannot read is missing below
			node, source, err := readChain(values.Get)
			if err == nil {
				err = r.topics.RemoveChain(r.platform, node, source)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// SubscribeAt subscribes an address of ours to a peer's topic. If the peer says no,
// the error is a *wire.StanzaError that is not of the type "wait".
func (s *Service) SubscribeAt(address string, source policy.Source) (pending bool, _ error) {
	answer, err := s.ask(address, source.Service, subscriptionRequest("subscribe", address, source))
	if err != nil {
		return false, err
	}
	failure := answer.Child(wire.NSServer, "error")
	if failure.Child(nsErrors, "pending-subscription") != nil {
		return true, nil
	} else if answer.Attr("type") == "error" {
		condition, _ := wire.ReadError(failure)
		kind := map[bool]string{true: "wait", false: "cancel"}[failure.Attr("type") == "wait"]
		return false, wire.StanzaErrorf(kind, "not-allowed", "%s refuses the subscription to %q with %.50s", source.Service, source.Node, condition)
	}
	return answer.First().Child(nsPubSub, "subscription").Attr("subscription") == "pending", nil
}

// Unsubscription returns the request that ends a subscription at a peer.
func Unsubscription(address string, source policy.Source) []byte {
	return subscriptionRequest("unsubscribe", address, source)
}

func subscriptionRequest(verb, address string, source policy.Source) []byte {
	var b wire.Buffer
	return *b.Open("pubsub", "xmlns", nsPubSub).Empty(verb, "node", source.Node, "jid", address).Close("pubsub")
}

// Repeat takes a message from a peer's service to the address of a chain. It
// returns the source that it is about, if nothing is chained to that. An error
// means that the message has to come again.
func (s *Service) Repeat(from, to string, message *wire.Element) (unwanted *policy.Source, _ error) {
	catalog, what := s.topics.Rules().Catalog, message.Child(nsEvent, "event").First()
	n := topics.Notification{Source: policy.Source{Service: from, Node: what.Attr("node")}, To: to}
	entry := audit.Event{Action: "repeat", Target: from + " " + n.Source.Node}
	if !what.Is(nsEvent, "items") {
		return nil, nil
	}
	given, err := ReadLabel(catalog, message)
	if err != nil || slices.ContainsFunc(what.Children, func(c *wire.Element) bool {
		return misplacesLabel(c) || c.Is(NSLabel, "securitylabel") || len(c.Children) > 1
	}) {
		s.topics.Audit(entry, cmp.Or(err, error(policy.Refuse(policy.BadLabel, "a label is not on the message, where XEP-0314 puts it"))))
		return nil, nil
	}
	for _, child := range what.Children {
		kind := map[string]store.Kind{"item": store.Published, "retract": store.Retracted}[child.Name.Local]
		if kind == 0 || child.Name.Space != nsEvent {
			continue
		}
		n.Event = store.Event{Kind: kind, UID: message.Attr("id"), Item: child.Attr("id"), Label: cmp.Or(given, catalog.Default).ID, Marked: given != nil}
		if publisher, err := policy.ParseJID(child.Attr("publisher")); err == nil {
			n.Event.Publisher = publisher.Bare().String()
		}
		if n.Payload = nil; kind == store.Published {
			n.Payload = child.First()
		}
		if chained, err := s.topics.Repeat(n); err != nil {
			return nil, err
		} else if !chained {
			s.topics.Audit(entry, policy.Refuse(topics.NotSubscribed, "no open topic is chained to that source"))
			return &n.Source, nil
		}
	}
	return nil, nil
}

// Refused reports whether an error of SubscribeAt is the peer's own, final answer.
func Refused(err error) bool {
	refusal, ok := errors.AsType[*wire.StanzaError](err)
	return ok && refusal.Condition == "not-allowed" && refusal.Type != "wait"
}

// Reads reports whether a stanza for a peer's topics leaves them as they are, so
// that a read-only platform may send it.
func Reads(stanza *wire.Element) bool {
	query := stanza.First()
	return stanza.Name.Local == "iq" && (stanza.Attr("type") != "set" || query.Is(nsPubSub, "pubsub") && !slices.ContainsFunc(query.Children, func(verb *wire.Element) bool {
		return !verb.Is(nsPubSub, "subscribe") && !verb.Is(nsPubSub, "unsubscribe") && !verb.Is(nsPubSub, "options")
	}))
}

// HasUnlabelledContent reports whether a stanza to or from a peer's topics holds
// an item, or text, that no label in it covers.
func HasUnlabelledContent(e *wire.Element) bool {
	_, refers := e.Lookup(nsLabelPubSub, "label")
	switch {
	case refers, e.Child(NSLabel, "securitylabel") != nil && (e.Name.Local == "message" || e.Is(nsPubSub, "publish")):
		return false
	case e.Name.Local == "body", e.Name.Local == "item" && (e.Name.Space == nsPubSub || e.Name.Space == nsEvent) && e.First() != nil:
		return true
	}
	return slices.ContainsFunc(e.Children, HasUnlabelledContent)
}
