package pubsub

import (
	"errors"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Reasons that only this protocol has.
const (
	badOptions         policy.Reason = "invalid-options"
	badAccessModel     policy.Reason = "unsupported-access-model"
	noCollections      policy.Reason = "no-collections"
	preconditionFailed policy.Reason = "precondition-not-met"
)

func detail(condition string, attrs ...string) string {
	if condition == "" {
		return ""
	}
	var b wire.Buffer
	return string(*b.Begin(condition, "xmlns", nsErrors).Attrs(attrs...).Raw("/>"))
}

const insufficientClearance = "<insufficient-clearance xmlns='" + nsLabelErrors + "'/>"

// conditions maps each reason to its error in XEP-0060, XEP-0314 or RFC 6120.
var conditions = map[policy.Reason]wire.StanzaError{
	policy.NoGrant:        {Type: "auth", Condition: "forbidden"},
	policy.NotFound:       {Type: "cancel", Condition: "item-not-found"},
	policy.NotGranted:     {Type: "auth", Condition: "forbidden"},
	policy.NotWhitelisted: {Type: "cancel", Condition: "not-allowed", Detail: detail("closed-node")},
	policy.NotApproved:    {Type: "auth", Condition: "not-authorized", Detail: detail("not-subscribed")},
	policy.Banned:         {Type: "auth", Condition: "forbidden"},
	policy.ReadOnly:       {Type: "auth", Condition: "forbidden"},
	policy.Managed:        {Type: "cancel", Condition: "not-allowed"},
	policy.NotCleared:     {Type: "auth", Condition: "forbidden", Detail: insufficientClearance},
	policy.LabelExcluded:  {Type: "modify", Condition: "bad-request", Detail: insufficientClearance},
	policy.LabelTooLow:    {Type: "modify", Condition: "not-acceptable"},
	policy.BadLabel:       {Type: "modify", Condition: "bad-request", Detail: insufficientClearance},
	policy.Unavailable:    {Type: "wait", Condition: "resource-constraint"},
	policy.Unreachable:    {Type: "cancel", Condition: "service-unavailable"},

	topics.Exists:             {Type: "cancel", Condition: "conflict"},
	topics.Invalid:            {Type: "modify", Condition: "not-acceptable"},
	topics.InvalidPayload:     {Type: "modify", Condition: "bad-request", Detail: detail("invalid-payload")},
	topics.PayloadRequired:    {Type: "modify", Condition: "bad-request", Detail: detail("payload-required")},
	topics.ItemRequired:       {Type: "modify", Condition: "bad-request", Detail: detail("item-required")},
	topics.ItemForbidden:      {Type: "modify", Condition: "bad-request", Detail: detail("item-forbidden")},
	topics.NotPersistent:      {Type: "cancel", Condition: "feature-not-implemented", Detail: detail("unsupported", "feature", "persistent-items")},
	topics.NotSubscribed:      {Type: "cancel", Condition: "unexpected-request", Detail: detail("not-subscribed")},
	topics.Pending:            {Type: "auth", Condition: "not-authorized", Detail: detail("pending-subscription")},
	topics.TooFast:            {Type: "wait", Condition: "policy-violation"},
	topics.TooManyItems:       {Type: "cancel", Condition: "not-allowed", Detail: detail("max-items-exceeded")},
	topics.TooManyTopics:      {Type: "wait", Condition: "policy-violation"},
	topics.TooManySubscribers: {Type: "wait", Condition: "policy-violation", Detail: detail("too-many-subscriptions")},
	topics.MailboxFull:        {Type: "wait", Condition: "resource-constraint"},

	badOptions:         {Type: "modify", Condition: "bad-request", Detail: detail("invalid-options")},
	badAccessModel:     {Type: "modify", Condition: "not-acceptable", Detail: detail("unsupported-access-model")},
	noCollections:      {Type: "cancel", Condition: "feature-not-implemented", Detail: detail("unsupported", "feature", "collections")},
	preconditionFailed: {Type: "cancel", Condition: "conflict", Detail: detail("precondition-not-met")},
}

// StanzaError returns the XMPP form of an error of the topics package.
func StanzaError(err error) *wire.StanzaError {
	if e, ok := errors.AsType[*wire.StanzaError](err); ok {
		return e
	}
	refusal, ok := errors.AsType[*policy.Refusal](err)
	if !ok {
		return wire.StanzaErrorf("wait", "resource-constraint", "the broker's store is full or unavailable; try again")
	}
	e, known := conditions[refusal.Reason]
	if !known {
		e = conditions[topics.Invalid]
	}
	e.Text = refusal.Text
	return &e
}

func badRequest(condition, text string) *wire.StanzaError {
	return &wire.StanzaError{Type: "modify", Condition: "bad-request", Text: text, Detail: detail(condition)}
}

var (
	errNodeRequired = badRequest("nodeid-required", "the request needs a node attribute")
	errNotYours     = wire.StanzaErrorf("auth", "forbidden", "a platform can act only on its own subscriptions")
)
