// Package pubsub translates between the stanzas of XEP-0060, with service
// discovery, result sets and security labels, and the topics package.
package pubsub

import (
	"errors"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Namespaces that the service speaks.
const (
	NSDiscoInfo  = "http://jabber.org/protocol/disco#info"
	NSDiscoItems = "http://jabber.org/protocol/disco#items"
	NSPing       = "urn:xmpp:ping"
	NSDelay      = "urn:xmpp:delay"

	nsPubSub = wire.NSPubSub
	nsEvent  = wire.NSPubSubEvent
	nsOwner  = nsPubSub + "#owner"
	nsErrors = nsPubSub + "#errors"
)

// Service answers the stanzas that are addressed to a Grid's topics.
type Service struct {
	topics *topics.Service
	ask    Ask
}

// New returns a Service over the given topics.
func New(t *topics.Service, ask Ask) *Service { return &Service{topics: t, ask: ask} }

// Response is the outcome of a request.
type Response struct {
	// Reply is the stanza to send back, if any.
	Reply []byte
	// Then is a notification to send right after it, if any.
	Then []byte
	// Follow names a topic whose events the connection has shown that it wants.
	Follow string
	// Current reports whether the platform still has the access that it was answered with.
	Current func() bool
}

// request is a stanza from an authenticated address.
type request struct {
	*Service
	rules          *policy.Rules
	from, platform string
	stanza         *wire.Element
	// query is the stanza's payload, and verb the child of it that says what to do.
	query, verb *wire.Element
	node        string
	response    Response
}

func (s *Service) newRequest(from string, stanza *wire.Element) *request {
	r := &request{Service: s, rules: s.topics.Rules(), from: from, platform: policy.Bare(from), stanza: stanza, query: stanza.First()}
	r.verb = r.query
	if r.query != nil && r.query.Name.Local == "pubsub" {
		r.verb = r.query.First()
	}
	r.node = r.verb.Attr("node")
	return r
}

type route struct {
	iqType, space, name string
}

// handler returns the content of a result.
type handler struct {
	handle    func(*request) (wire.Buffer, error)
	needsNode bool
}

var handlers = map[route]handler{
	{"get", NSDiscoInfo, "query"}:  {handle: (*request).discoInfo},
	{"get", NSDiscoItems, "query"}: {handle: (*request).discoItems},
	{"get", NSCatalog, "catalog"}:  {handle: (*request).catalog},
	{"get", NSPing, "ping"}:        {handle: func(*request) (wire.Buffer, error) { return nil, nil }},
	{"set", nsCommands, "command"}: {handle: (*request).command},

	{"set", nsPubSub, "subscribe"}:     {handle: (*request).subscribe, needsNode: true},
	{"set", nsPubSub, "unsubscribe"}:   {handle: (*request).unsubscribe, needsNode: true},
	{"get", nsPubSub, "options"}:       {handle: (*request).getOptions, needsNode: true},
	{"set", nsPubSub, "options"}:       {handle: (*request).setOptions, needsNode: true},
	{"get", nsPubSub, "default"}:       {handle: (*request).defaultOptions},
	{"get", nsPubSub, "subscriptions"}: {handle: (*request).ownSubscriptions},
	{"get", nsPubSub, "affiliations"}:  {handle: (*request).ownAffiliations},
	{"get", nsPubSub, "items"}:         {handle: (*request).items, needsNode: true},
	{"set", nsPubSub, "retract"}:       {handle: (*request).retract, needsNode: true},
	{"set", nsPubSub, "create"}:        {handle: (*request).create},

	{"get", nsOwner, "default"}:       {handle: (*request).defaultConfig},
	{"get", nsOwner, "configure"}:     {handle: (*request).getConfig, needsNode: true},
	{"set", nsOwner, "configure"}:     {handle: (*request).setConfig, needsNode: true},
	{"set", nsOwner, "delete"}:        {handle: (*request).deleteTopic, needsNode: true},
	{"set", nsOwner, "purge"}:         {handle: (*request).purge, needsNode: true},
	{"get", nsOwner, "subscriptions"}: {handle: (*request).subscribers, needsNode: true},
	{"set", nsOwner, "subscriptions"}: {handle: (*request).setSubscribers, needsNode: true},
	{"get", nsOwner, "affiliations"}:  {handle: (*request).affiliates, needsNode: true},
	{"set", nsOwner, "affiliations"}:  {handle: (*request).setAffiliates, needsNode: true},
}

// Handle answers an IQ get or set, other than a publish, or acts on a message.
func (s *Service) Handle(from string, stanza *wire.Element) Response {
	r := s.newRequest(from, stanza)
	r.response.Current = s.topics.Guard(r.platform, r.node)
	if stanza.Name.Local == "message" {
		if err := r.answerRequest(); err != nil {
			r.response.Reply = r.reply(nil, err)
		}
	} else {
		r.response.Reply = r.reply(r.dispatch())
	}
	return r.response
}

func (r *request) dispatch() (wire.Buffer, error) {
	var h handler
	if r.verb != nil {
		h = handlers[route{r.stanza.Attr("type"), r.verb.Name.Space, r.verb.Name.Local}]
	}
	switch space := r.query.Name.Space; {
	case h.handle == nil && (space == nsPubSub || space == nsOwner):
		return nil, badRequest("", "this is not a request that XEP-0060 defines")
	case h.handle == nil:
		return nil, wire.StanzaErrorf("cancel", "service-unavailable", "namespace %.200q is not supported", space)
	case h.needsNode && r.node == "":
		return nil, errNodeRequired
	}
	return h.handle(r)
}

// reply builds the result or the error. An error carries body too, where
// XEP-0060 §8.8.2.4 wants the entries that failed.
func (r *request) reply(body wire.Buffer, err error) []byte {
	if err == nil {
		return wire.Result(r.stanza, r.rules.Service, r.from, body)
	}
	if malformed, ok := errors.AsType[*wire.StanzaError](err); ok {
		// The topics package audits what reaches it, and this did not.
		entry := audit.Event{Action: "request", Platform: r.platform, Topic: r.node}
		r.topics.Audit(entry, policy.Refuse(policy.Reason(malformed.Condition), "%s", malformed.Text))
	}
	var b wire.Buffer
	name := r.stanza.Name.Local
	b.Open(name, "type", "error", "id", r.stanza.Attr("id"), "from", r.rules.Service, "to", r.from)
	return *b.Append(body).StanzaError(StanzaError(err)).Close(name)
}

// ownAddress reads the jid attribute of the request, which must be the sender's.
// foreign is the error if it is not.
func (r *request) ownAddress(foreign error) (string, error) {
	if r.verb.Attr("jid") == "" {
		return "", badRequest("jid-required", "the request needs a jid attribute")
	}
	address, err := policy.ParseJID(r.verb.Attr("jid"))
	if err != nil {
		return "", badRequest("invalid-jid", "the jid attribute is not an address")
	}
	if address.Bare().String() != r.platform {
		return "", foreign
	}
	return address.String(), nil
}

// boolean reads xs:boolean.
func boolean(text string) (value, ok bool) {
	value = text == "1" || text == "true"
	return value, value || text == "0" || text == "false"
}
