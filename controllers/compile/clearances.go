package compile

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

func (c *compiler) compileClearances() {
	for _, clearance := range oldestFirst(c.Clearances) {
		v := VerdictOn(clearance, c.Now)
		if !v.Ended.Exists() {
			v.Note, v.Problem = c.compileClearance(clearance)
		}
		c.Verdicts[Ref{Clearance, clearance.Name}] = v
	}
}

func (c *compiler) compileClearance(clearance *v1alpha1.Clearance) (labelNames string, problem Problem) {
	spec := &clearance.Spec
	labels, labelsProblem := c.labels("spec.labels", spec.Labels...)
	top, topProblem := c.labels("spec.upTo", spec.UpTo)
	if problem = cmp.Or(topProblem, labelsProblem); problem.Exists() {
		return "", problem
	}
	if len(top) > 0 {
		labels = labels.Union(c.catalog.UpTo(c.catalog.Get(top[0])))
	}
	compiled := policy.Clearance{Name: clearance.Name, Labels: labels, ExpiresAt: c.noteExpiry(spec.ExpiresAt)}
	var missing []string
	for _, name := range spec.Platforms {
		if jid, found := c.jids[string(name)]; found {
			compiled.Platforms = append(compiled.Platforms, jid)
		} else {
			missing = append(missing, fmt.Sprintf("%q", name))
		}
	}
	c.Policy.Clearances = append(c.Policy.Clearances, compiled)
	if missing != nil {
		problem = Waiting("GrantNotFound", "spec.platforms", "waiting for PlatformGrant %s in Grid %q; the other platforms are cleared", list(missing), c.Grid.Name)
	}
	return strings.Join(c.catalog.Names(labels), "\n"), problem
}
