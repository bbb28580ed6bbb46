package explain

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// Answer is one decision about a platform and a topic.
type Answer struct {
	Action  string `json:"action"`
	Allowed bool   `json:"allowed"`
	Reason  string `json:"reason"`
}

// Explanation is why a platform can or cannot use a topic.
type Explanation struct {
	Platform string   `json:"platform"`
	Topic    string   `json:"topic"`
	Answers  []Answer `json:"answers"`
	Notes    []string `json:"notes,omitempty"`
}

// Why takes a grant's name or its JID, and a node or a Topic's name.
func (g *Grid) Why(platform, topic string) (Explanation, error) {
	i := slices.IndexFunc(g.Resources.Grants, func(grant *v1alpha1.PlatformGrant) bool {
		return grant.Name == platform || g.verdict(compile.Grant, grant.Name).Name == platform
	})
	if i < 0 {
		return Explanation{}, fmt.Errorf("there is no PlatformGrant %q in Grid %q", platform, g.Resources.Grid.Name)
	}
	grant := g.Resources.Grants[i]
	v := g.verdict(compile.Grant, grant.Name)
	t, closed, notes := g.findTopic(topic)
	m := g.rules.Member(v.Name)
	if v.Ended.Exists() {
		closed = fmt.Sprintf("PlatformGrant %q is revoked: %s", grant.Name, v.Ended.Message)
	} else if m == nil || m.Grant != grant.Name {
		closed = fmt.Sprintf("PlatformGrant %q is not in force: %s", grant.Name, v.Problem)
	}
	e := Explanation{Platform: grant.Name, Topic: t.Node, Notes: notes}
	for _, action := range []policy.Action{policy.Read, policy.Publish} {
		answer := Answer{Action: string(action), Reason: closed}
		if closed == "" {
			answer = g.answer(grant, m, action, t)
		}
		e.Answers = append(e.Answers, answer)
	}
	if closed == "" {
		e.Notes = append(e.Notes, g.clearanceNotes(m, t)...)
	}
	return e, nil
}

func (g *Grid) verdict(kind compile.Kind, name string) compile.Verdict {
	return g.Verdicts[compile.Ref{Kind: kind, Name: name}]
}

// findTopic also says why the topic is closed to everyone, if it is.
func (g *Grid) findTopic(name string) (t *policy.Topic, closed string, notes []string) {
	if t := g.rules.Declared(name); t != nil {
		return t, "", nil
	}
	for _, topic := range g.Resources.Topics {
		if v := g.verdict(compile.Topic, topic.Name); topic.Name == name || v.Name == name {
			if t := g.rules.Declared(v.Name); t != nil {
				return t, "", nil
			}
			return &policy.Topic{Node: v.Name}, fmt.Sprintf("Topic %q is not in force: %s", topic.Name, cmp.Or(v.Ended.Message, v.Problem.Error())), nil
		}
	}
	return &policy.Topic{Node: name, TopicConfig: g.Policy.TopicDefaults}, "",
		[]string{fmt.Sprintf("No Topic declares %q. This holds if it is created over XMPP, and its owner can then change it.", name)}
}

func (g *Grid) answer(grant *v1alpha1.PlatformGrant, m *policy.Member, action policy.Action, t *policy.Topic) Answer {
	d := g.rules.Decide(m, action, t, policy.None)
	if !d.Allowed() {
		return Answer{Action: string(action), Reason: d.Refusal.Cause()}
	}
	lists := func(rights *v1alpha1.Rights) bool {
		patterns := map[string][]v1alpha1.Node{"own": rights.Own, "subscribe": rights.Subscribe, "publish": rights.Publish}
		return slices.Contains(patterns[d.Right], v1alpha1.Node(d.Source))
	}
	source := fmt.Sprintf("PlatformGrant %q", grant.Name)
	for _, role := range g.Resources.Grid.Spec.Roles {
		if !lists(&grant.Spec.Rights) && slices.Contains(grant.Spec.Roles, role.Name) && lists(&role.Rights) {
			source = fmt.Sprintf("its role %q", role.Name)
		}
	}
	return Answer{Action: string(action), Allowed: true, Reason: fmt.Sprintf("%s lists %q under %s", source, d.Source, d.Right)}
}

func (g *Grid) clearanceNotes(m *policy.Member, t *policy.Topic) []string {
	sources := []string{"the Grid's default label"}
	for _, c := range g.Policy.Clearances {
		if slices.Contains(c.Platforms, m.JID) {
			sources = append(sources, fmt.Sprintf("Clearance %q", c.Name))
		}
	}
	notes := []string{fmt.Sprintf("It is cleared %s, by %s.", g.describe(m.Clearance), strings.Join(sources, " and "))}
	if visible := g.rules.Visible(m, t); len(visible) < len(m.Clearance) {
		notes = append(notes, fmt.Sprintf("The topic's allowedLabels leave it items %s.", g.describe(visible)))
	}
	return notes
}
