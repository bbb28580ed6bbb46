package pubsub

import (
	"cmp"
	"crypto/rand"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const nsCommands = "http://jabber.org/protocol/commands"

// command is an ad-hoc command (XEP-0050) with one form. All its state is in that
// form, so a session needs no memory and can end on any replica.
type command struct {
	node, title, formType string
	form                  func(*request) ([]field, error)
	run                   func(*request, submission) error
}

var commands = []command{
	{nsPubSub + "#get-pending", "Resend pending subscription requests", formAuthorization, (*request).pendingForm, (*request).resendPending},
	{nsChaining, "Repeat another topic", nsChaining, (*request).chainForm, (*request).chain},
	{nsUnchaining, "List and undo chains", nsUnchaining, (*request).unchainForm, (*request).unchain},
}

func commandAt(node string) *command {
	for i := range commands {
		if commands[i].node == node {
			return &commands[i]
		}
	}
	return nil
}

func (r *request) command() (wire.Buffer, error) {
	c := commandAt(r.node)
	if c == nil {
		return nil, wire.StanzaErrorf("cancel", "item-not-found", "there is no command %.200q", r.node)
	}
	var b wire.Buffer
	b.Begin("command", "xmlns", nsCommands, "node", c.node, "sessionid", cmp.Or(r.query.Attr("sessionid"), rand.Text()))
	action, submitted := cmp.Or(r.query.Attr("action"), "execute"), r.query.Child(nsForms, "x")
	switch {
	case action == "cancel" || submitted.Attr("type") == "cancel":
		return *b.Attrs("status", "canceled").Raw("/>"), nil
	case action == "prev" || action == "next":
		return nil, commandError("bad-action", "this command has one step")
	case action != "execute" && action != "complete":
		return nil, commandError("malformed-action", "XEP-0050 defines no such action")
	case submitted == nil:
		fields, err := c.form(r)
		if err != nil {
			return nil, err
		}
		b.Attrs("status", "executing").Raw("><actions execute='complete'><complete/></actions>")
		writeForm(&b, "form", c.formType, fields)
		return *b.Close("command"), nil
	}
	form, err := readForm(r.query, c.formType)
	if err == nil {
		err = c.run(r, form)
	}
	if err != nil {
		return nil, err
	}
	return *b.Attrs("status", "completed").Raw("/>"), nil
}

func commandError(condition, text string) error {
	return &wire.StanzaError{Type: "modify", Condition: "bad-request", Text: text, Detail: "<" + condition + " xmlns='" + nsCommands + "'/>"}
}

// ownedNodes returns up to a page of the platform's topics, and refuses one that has none.
func (r *request) ownedNodes() ([]string, error) {
	var nodes []string
	for _, t := range r.topics.Topics(r.platform, policy.Moderate) {
		nodes = append(nodes, t.Node)
	}
	if nodes == nil {
		return nil, wire.StanzaErrorf("auth", "forbidden", "this command is for the owner of a topic")
	}
	return nodes[:min(len(nodes), r.rules.Limits.PageSize)], nil
}

// pendingForm and resendPending follow XEP-0060 §8.7.
func (r *request) pendingForm() ([]field, error) {
	nodes, err := r.ownedNodes()
	return []field{{name: "pubsub#node", kind: "list-single", label: "Topic", options: nodes, required: true}}, err
}

func (r *request) resendPending(form submission) error {
	r.response.Follow = form.value("pubsub#node")
	return r.topics.Remind(r.platform, r.response.Follow)
}
