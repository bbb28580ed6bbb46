package session

import (
	"log/slog"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const nsRoster = "jabber:iq:roster"

// isRequest reports whether a stanza is an IQ that needs an answer.
func isRequest(stanza *wire.Element) bool {
	return stanza.Name.Local == "iq" && (stanza.Attr("type") == "get" || stanza.Attr("type") == "set")
}

// isAnswer reports whether a stanza must not itself be answered (RFC 6120 §8.2.3, §8.3.1).
func isAnswer(stanza *wire.Element) bool {
	return stanza.Attr("type") == "error" || stanza.Name.Local == "iq" && stanza.Attr("type") == "result"
}

// checkIQ follows RFC 6120 §8.2.3.
func checkIQ(stanza *wire.Element) error {
	if stanza.Name.Local != "iq" || isAnswer(stanza) {
		return nil
	}
	if _, hasID := stanza.Lookup("", "id"); !hasID || !isRequest(stanza) || len(stanza.Children) != 1 {
		return wire.StanzaErrorf("modify", "bad-request", "an IQ needs an id and a type, and a get or a set exactly one child")
	}
	return nil
}

// recipient returns a stanza's normalised to address, which may be empty.
func recipient(rules *policy.Rules, stanza *wire.Element) (string, error) {
	to, given := stanza.Lookup("", "to")
	if !given || to == rules.Service {
		return to, nil
	}
	address, err := policy.ParseJID(to)
	if err != nil {
		return "", wire.StanzaErrorf("modify", "jid-malformed", "the to attribute is not an address under RFC 7622")
	}
	return address.String(), nil
}

// dispatch acts on a stanza from the client. Its from attribute is never read:
// the session's address takes its place (RFC 6120 §8.1.2.1).
func (c *session) dispatch(stanza *wire.Element) {
	rules := c.server.topics.Rules()
	to, err := recipient(rules, stanza)
	if err == nil {
		err = checkIQ(stanza)
	}
	toServer := slices.Contains([]string{"", rules.Domain, c.platform}, to)
	switch name := stanza.Name.Local; {
	case err != nil:
	case to == rules.Service && pubsub.IsPublish(stanza):
		c.server.pubsub.Publish(c.address, stanza, c.reserve(len(stanza.Raw())))
	case name == "iq" && isAnswer(stanza) && (toServer || to == rules.Service):
		c.answered(stanza.Attr("id"))
	case name == "presence":
		err = c.handlePresence(rules, to, stanza)
	case to == rules.Service:
		c.askService(stanza)
	case name == "iq" && (toServer || listsAccount(rules, to, stanza)):
		err = c.askServer(rules, to, stanza)
	default:
		c.awaitPublishes()
		err = c.forward(to, stanza)
	}
	if err != nil && !isAnswer(stanza) {
		c.server.record(audit.Event{Action: stanza.Name.Local, Platform: c.platform, Target: to}, err)
		c.send(&slot{markup: wire.Bounce(stanza, to, c.address, pubsub.StanzaError(err))})
	}
}

// listsAccount reports a request for an account's items. The answer is empty
// whether or not the account exists (XEP-0030 §8).
func listsAccount(rules *policy.Rules, to string, iq *wire.Element) bool {
	return isRequest(iq) && to == policy.Bare(to) && policy.DomainOf(to) == rules.Domain && iq.First().Is(pubsub.NSDiscoItems, "query")
}

func (c *session) askService(stanza *wire.Element) {
	if isAnswer(stanza) {
		return
	}
	c.awaitPublishes()
	c.turn.Lock()
	defer c.turn.Unlock()
	service := c.server.topics
	epoch := service.Epoch()
	response := c.server.pubsub.Handle(c.address, stanza)
	if reply := response.Reply; reply != nil && stanza.Attr("type") == "get" {
		retry := wire.StanzaErrorf("wait", "resource-constraint", "access changed while the answer waited; ask again")
		c.send(c.guarded(reply, epoch, response.Current, wire.Bounce(stanza, service.Rules().Service, c.address, retry)))
	} else if reply != nil {
		c.send(&slot{markup: reply})
	}
	if response.Then != nil {
		c.send(c.guarded(response.Then, epoch, response.Current, nil))
	}
	if response.Follow != "" {
		c.check(c.feed.Follow(response.Follow))
	}
}

// guarded returns a slot for what was read from the topics. If access is lost while
// it waits, or may have been during the long wait for a resume, instead is sent in its place.
func (c *session) guarded(markup []byte, epoch uint64, current func() bool, instead []byte) *slot {
	return &slot{markup: markup, recheck: func(resumed bool) []byte {
		if resumed && c.server.topics.Epoch() != epoch || !current() {
			return instead
		}
		return markup
	}}
}

// check ends a session whose feed could not be brought up to date. Carrying on
// would leave it waiting for events that never come.
func (c *session) check(err error) {
	if err != nil {
		slog.Error("cannot read a platform's subscriptions", "platform", c.platform, "error", err)
		c.end(wire.StreamErrorf("internal-server-error", "the broker's store is unavailable; connect again"), orderly)
	}
}

// askServer answers an IQ to the domain or to the platform's own account.
func (c *session) askServer(rules *policy.Rules, to string, iq *wire.Element) error {
	var body wire.Buffer
	var err error
	switch query, get := iq.First(), iq.Attr("type") == "get"; {
	case query.Is(nsRoster, "query") && get:
		body.Empty("query", "xmlns", nsRoster)
	case query.Is(nsRoster, "query"):
		return wire.StanzaErrorf("cancel", "not-allowed", "platforms have no roster; grants decide whom they reach")
	case query.Is(nsSession, "session") && !get:
	case query.Is(nsBind, "bind"):
		return wire.StanzaErrorf("cancel", "not-allowed", "a resource is bound already")
	case query.Is(pubsub.NSCatalog, "catalog") && get:
		body, err = c.server.pubsub.Catalog(c.address, iq)
	default:
		body, err = describeServer(rules, to != rules.Domain, iq)
	}
	if err == nil {
		c.send(&slot{markup: wire.Result(iq, to, c.address, body)})
	}
	return err
}

// describeServer answers ping and service discovery for the domain or an account.
func describeServer(rules *policy.Rules, account bool, iq *wire.Element) (wire.Buffer, error) {
	var b wire.Buffer
	query := iq.First()
	info, items := query.Is(pubsub.NSDiscoInfo, "query"), query.Is(pubsub.NSDiscoItems, "query")
	switch {
	case iq.Attr("type") != "get" || !info && !items && !query.Is(pubsub.NSPing, "ping"):
		return nil, wire.StanzaErrorf("cancel", "service-unavailable", "namespace %.200q is not supported here", query.Name.Space)
	case query.Attr("node") != "":
		return nil, wire.StanzaErrorf("cancel", "item-not-found", "topics are at %s", rules.Service)
	case items:
		if b.Open("query", "xmlns", pubsub.NSDiscoItems); !account {
			b.Empty("item", "jid", rules.Service, "name", "XMPP-Grid Broker")
		}
		b.Close("query")
	case info:
		if b.Open("query", "xmlns", pubsub.NSDiscoInfo); account {
			b.Empty("identity", "category", "account", "type", "registered")
		} else {
			b.Empty("identity", "category", "server", "type", "im", "name", "XMPP-Grid Controller")
			pubsub.WriteFeatures(&b, "msgoffline", pubsub.NSLabel, pubsub.NSCatalog)
		}
		pubsub.WriteFeatures(&b, pubsub.NSDiscoInfo, pubsub.NSDiscoItems, pubsub.NSPing)
		b.Close("query")
	}
	return b, nil
}
