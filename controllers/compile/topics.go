package compile

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"k8s.io/utils/ptr"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// NodeOf returns a Topic's node.
func NodeOf(t *v1alpha1.Topic) string { return cmp.Or(string(t.Spec.Node), t.Name) }

const reasonNodeTaken = "NodeTaken"

// HeldNode returns what a Topic's status.node is to be: its node, from when the
// brokers have confirmed that they serve it for this very Topic.
func HeldNode(t *v1alpha1.Topic, v Verdict, confirmed bool) string {
	switch {
	case v.Problem.Reason == reasonNodeTaken:
		return ""
	case confirmed && !v.Problem.Exists() && !v.Ended.Exists():
		return v.Name
	default:
		return t.Status.Node
	}
}

func (c *compiler) compileTopics() {
	holders := make(map[string]string, len(c.Topics))
	c.nodes = make(map[string]bool, len(c.Topics))
	for _, t := range oldestFirst(c.Topics) {
		v := VerdictOn(t, c.Now)
		v.Name = NodeOf(t)
		holder, taken := holders[v.Name]
		switch {
		case taken:
			v.Problem = Fault(reasonNodeTaken, "spec.node", "the older Topic %q has node %q; delete one of the two", holder, v.Name)
		case v.Ended.Exists() && t.Spec.DeletionPolicy == v1alpha1.Delete && t.Status.Node == v.Name:
			c.Policy.Erase = append(c.Policy.Erase, v.Name)
		case !v.Ended.Exists():
			var compiled policy.Topic
			if compiled, v.Problem = c.topic(t); !v.Problem.Exists() {
				c.Policy.Topics = append(c.Policy.Topics, compiled)
			}
		}
		holders[v.Name], c.nodes[v.Name] = cmp.Or(holder, t.Name), true
		c.Verdicts[Ref{Topic, t.Name}] = v
	}
}

func (c *compiler) topic(t *v1alpha1.Topic) (policy.Topic, Problem) {
	spec, config := &t.Spec, policy.DefaultTopicConfig()
	config.Title, config.Description = spec.Title, spec.Description
	config.PersistItems, config.SendLastItem = ptr.Deref(spec.PersistItems, true), spec.SendLastPublishedItem == v1alpha1.OnSubscribe
	config.MaxItems = cmp.Or(int(spec.MaxItems), config.MaxItems)
	config.Retention, config.ItemExpiry = cmp.Or(duration(spec.Retention), config.Retention), duration(spec.ItemExpiry)
	sources, sourcesProblem := c.sources(t)
	problem := cmp.Or(sourcesProblem, setTypeAndModel(&config, "spec", spec.PayloadType, spec.AccessModel), c.setLabels(&config, spec))
	return policy.Topic{Node: NodeOf(t), Resource: t.Name, TopicConfig: config, PurgeExcludedItems: spec.PurgeExcludedItems, ChainFrom: sources}, problem
}

func setTypeAndModel(config *policy.TopicConfig, field string, payloadType v1alpha1.PayloadType, model v1alpha1.AccessModel) Problem {
	if model == v1alpha1.Authorize {
		config.AccessModel = policy.Authorize
	}
	if payloadType != "" {
		parsed, err := payload.ParseType(string(payloadType))
		if err != nil {
			return Fault("InvalidPayloadType", field+".payloadType", "%s", err)
		}
		config.PayloadType = parsed
	}
	return Problem{}
}

func (c *compiler) setLabels(config *policy.TopicConfig, spec *v1alpha1.TopicSpec) Problem {
	own, ownProblem := c.labels("spec.label", spec.Label)
	fallback, fallbackProblem := c.labels("spec.defaultLabel", spec.DefaultLabel)
	allowed, allowedProblem := c.labels("spec.allowedLabels", spec.AllowedLabels...)
	config.Label, config.DefaultLabel, config.AllowedLabels = only(own), only(fallback), allowed
	if config.LabelFromPayload = spec.LabelFromPayload; spec.LabelFromPayload && config.PayloadType != payload.IODEF && config.PayloadType != payload.STIX {
		return Fault("InvalidPayloadType", "spec.labelFromPayload", "only IODEF and STIX payloads have a TLP marking")
	}
	return cmp.Or(ownProblem, fallbackProblem, allowedProblem)
}

func only(set label.Set) label.ID {
	if len(set) == 0 {
		return 0
	}
	return set[0]
}

// duration reads what the schema of v1alpha1.Duration has let through.
func duration(d v1alpha1.Duration) time.Duration {
	days, rest, found := strings.Cut(string(d), "d")
	if !found {
		days, rest = "0", days
	}
	n, _ := strconv.Atoi(days)
	parsed, _ := time.ParseDuration(cmp.Or(rest, "0"))
	return time.Duration(n)*24*time.Hour + parsed
}
