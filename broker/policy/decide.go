package policy

import (
	"fmt"
	"strings"
)

// Action is something that a platform may be allowed to do with a topic.
type Action string

// The actions.
const (
	// See is knowing that the topic exists when asking for it by name.
	See Action = "see"
	// Discover is finding the topic in a list and reading its description.
	Discover Action = "discover"
	// Read is subscribing and querying.
	Read    Action = "read"
	Publish Action = "publish"
	// Moderate is deciding on subscriptions, and retracting and purging any item.
	Moderate Action = "moderate"
	// Configure is changing the configuration or the affiliations, and deleting.
	Configure Action = "configure"
)

// Affiliation is a right on one topic that was handed out over XMPP (XEP-0060 §4.1).
type Affiliation string

// The affiliations.
const (
	None        Affiliation = ""
	Owner       Affiliation = "owner"
	Publisher   Affiliation = "publisher"
	PublishOnly Affiliation = "publish-only"
	Reader      Affiliation = "member"
	Outcast     Affiliation = "outcast"
	// Approved is held for as long as a subscription that an owner approved. It
	// is not an affiliation of XEP-0060, and is shown as none.
	Approved Affiliation = "approved"
)

// Reason is a fixed word for why something was refused. Each protocol maps it to
// an error of its own, and the audit log and the metrics carry it.
type Reason string

// The reasons for refusing access.
const (
	NoGrant        Reason = "no-grant"
	NotFound       Reason = "not-found"
	NotGranted     Reason = "not-granted"
	NotWhitelisted Reason = "not-whitelisted"
	NotApproved    Reason = "not-approved"
	Banned         Reason = "outcast"
	ReadOnly       Reason = "read-only"
	Managed        Reason = "managed-by-resource"
	NotCleared     Reason = "not-cleared"
	LabelExcluded  Reason = "label-excluded"
	LabelTooLow    Reason = "label-too-low"
	BadLabel       Reason = "bad-label"
	// Unavailable means that the store has failed, and not that access is lacking.
	Unavailable Reason = "store-unavailable"
	Unreachable Reason = "unreachable"
)

// Refusal is the error of a request that was understood and turned down.
type Refusal struct {
	Reason Reason
	// Text is what the platform is told.
	Text string
	// Secret is the cause where the platform may not learn it.
	Secret string
}

// Refuse returns a Refusal with a formatted text.
func Refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Text: fmt.Sprintf(format, args...)}
}

func (r *Refusal) Error() string { return r.Text }

// Cause is what an administrator is told.
func (r *Refusal) Cause() string {
	if r.Secret != "" {
		return r.Secret
	}
	return r.Text
}

// Missing is the answer about a topic that does not exist or is hidden.
func Missing(node, secret string) *Refusal {
	return &Refusal{Reason: NotFound, Text: fmt.Sprintf("there is no topic %.200q", node), Secret: secret}
}

func (r *Rules) noGrant() Decision {
	if r.Suspended {
		return deny(Unavailable, "the broker is without its store; try again")
	}
	return deny(NoGrant, "no PlatformGrant is in force for this address")
}

// Decision is the outcome of a request for access.
type Decision struct {
	// Refusal is nil if access is allowed.
	Refusal *Refusal
	// Right and Source say what allows it, such as "subscribe" and a pattern.
	Right, Source string
}

// Allowed reports whether access is allowed.
func (d Decision) Allowed() bool { return d.Refusal == nil }

// Err returns the Refusal as an error, or nil.
func (d Decision) Err() error {
	if d.Refusal == nil {
		return nil
	}
	return d.Refusal
}

func deny(reason Reason, format string, args ...any) Decision {
	return Decision{Refusal: Refuse(reason, format, args...)}
}

// Decide says whether m, which holds the given affiliation with t, may act on t.
func (r *Rules) Decide(m *Member, action Action, t *Topic, held Affiliation) Decision {
	if m == nil {
		return r.noGrant()
	}
	if t.Label != 0 && !m.Clearance.Has(t.Label) {
		return Decision{Refusal: Missing(t.Node, "the platform is not cleared for the topic's label, "+r.LabelName(t.Label))}
	}
	if t.Resource != "" && held != Approved {
		held = None // a declared topic takes its rights from grants alone
	}
	d := decideRight(m, action, t, held)
	switch {
	case !d.Allowed() || action == See || action == Discover || action == Read:
		return d
	case m.ReadOnly:
		return deny(ReadOnly, "PlatformGrant %q is read-only", m.Grant)
	case action == Configure && t.Resource != "":
		return managed(t)
	}
	return d
}

func managed(t *Topic) Decision {
	return deny(Managed, "topic %q is managed by the Topic resource %q; change that instead", t.Node, t.Resource)
}

func decideRight(m *Member, action Action, t *Topic, held Affiliation) Decision {
	if action == See {
		return Decision{}
	}
	if pattern, ok := firstMatch(m.Own, t.Node); ok {
		return Decision{Right: "own", Source: pattern}
	}
	byAffiliation := Decision{Right: "affiliation", Source: string(held)}
	switch {
	case held == Owner:
		return byAffiliation
	case held == Outcast && action != Discover:
		return deny(Banned, "the owner of topic %q has banned this platform", t.Node)
	}
	switch action {
	case Read:
		if pattern, ok := firstMatch(m.Subscribe, t.Node); ok {
			return Decision{Right: "subscribe", Source: pattern}
		}
		if held == Reader || held == Publisher || held == Approved && mayAsk(m, t) {
			return byAffiliation
		}
		if mayAsk(m, t) {
			return deny(NotApproved, "an owner of topic %q has to approve a subscription first", t.Node)
		}
		return deny(NotWhitelisted, "PlatformGrant %q does not list topic %q under subscribe", m.Grant, t.Node)
	case Publish:
		if pattern, ok := firstMatch(m.Publish, t.Node); ok {
			return Decision{Right: "publish", Source: pattern}
		}
		if held == Publisher || held == PublishOnly {
			return byAffiliation
		}
		return deny(NotGranted, "PlatformGrant %q does not list topic %q under publish", m.Grant, t.Node)
	case Discover:
		if held != Outcast && mayAsk(m, t) || uses(m, t, held) {
			return Decision{}
		}
		return Decision{Refusal: Missing(t.Node, "the platform has no right on the topic")}
	default:
		if action == Configure && t.Resource != "" && uses(m, t, held) {
			return managed(t)
		}
		return deny(NotGranted, "this platform does not own topic %q", t.Node)
	}
}

// mayAsk reports whether an owner's approval can let m read t. A platform at a
// peer has exactly the rights of its grant.
func mayAsk(m *Member, t *Topic) bool { return t.AccessModel == Authorize && m.Peer == nil }

func uses(m *Member, t *Topic, held Affiliation) bool {
	if _, ok := firstMatch(m.Own, t.Node); ok {
		return true
	}
	_, subscribes := firstMatch(m.Subscribe, t.Node)
	_, publishes := firstMatch(m.Publish, t.Node)
	affiliated := held != None && (held != Approved || t.AccessModel == Authorize)
	return held != Outcast && (subscribes || publishes || affiliated)
}

// Uses reports whether m can see t and has some right on it. Platforms that use
// the same topic may message each other.
func (r *Rules) Uses(m *Member, t *Topic, held Affiliation) bool {
	if t.Resource != "" && held != Approved {
		held = None
	}
	return m != nil && (t.Label == 0 || m.Clearance.Has(t.Label)) && uses(m, t, held)
}

// Standing returns the affiliation of XEP-0060 that comes closest to m's rights on t.
func (r *Rules) Standing(m *Member, t *Topic, held Affiliation) Affiliation {
	if held == Approved {
		held = None
	}
	read, publish := r.Decide(m, Read, t, held), r.Decide(m, Publish, t, held).Allowed()
	switch {
	case r.Decide(m, Moderate, t, held).Allowed():
		return Owner
	case read.Allowed() && publish:
		return Publisher
	case read.Allowed():
		return Reader
	case publish:
		return PublishOnly
	case read.Refusal.Reason == Banned:
		return Outcast
	default:
		return None
	}
}

// DecideCreate says whether m may create a topic over XMPP.
func (r *Rules) DecideCreate(m *Member, node string) Decision {
	if m == nil {
		return r.noGrant()
	}
	if m.ReadOnly {
		return deny(ReadOnly, "PlatformGrant %q is read-only", m.Grant)
	}
	if pattern, ok := firstMatch(m.Create, node); ok {
		return Decision{Right: "createTopics", Source: pattern}
	}
	return deny(NotGranted, "PlatformGrant %q does not list %.200q under createTopics", m.Grant, node)
}

func firstMatch(patterns []string, node string) (string, bool) {
	for _, pattern := range patterns {
		if Match(pattern, node) {
			return pattern, true
		}
	}
	return "", false
}

// Match reports whether node fits pattern, in which * matches any run of
// characters and everything else only itself.
func Match(pattern, node string) bool {
	part, pattern, wild := strings.Cut(pattern, "*")
	if !wild {
		return part == node
	}
	node, ok := strings.CutPrefix(node, part)
	for ok {
		if part, pattern, wild = strings.Cut(pattern, "*"); !wild {
			return strings.HasSuffix(node, part)
		}
		_, node, ok = strings.Cut(node, part)
	}
	return false
}
