package devgrid

import (
	"context"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

const gridUID = "dev"

func (d *devGrid) apply(ctx context.Context) error {
	// A removal is enforced in a step of its own, as a finalizer would have it, so
	// that a resource which takes over the JID or the node starts clean.
	for removing := true; removing; {
		result := d.compile()
		state, err := d.broker.State(ctx)
		if err != nil {
			return err
		}
		result.Policy.Revision = max(state.Revision, state.Floor) + 1
		if state, err = d.broker.Apply(ctx, result.Policy); err != nil {
			return err
		}
		removing = len(removed(d.state.Grants, d.grid.Grants))+len(removed(d.state.Topics, d.grid.Topics)) > 0
		for _, t := range d.grid.Topics {
			t.Status.Node = compile.HeldNode(t, result.Verdicts[compile.Ref{Kind: compile.Topic, Name: t.Name}], true)
		}
		d.state.Grants, d.state.Topics, d.until = d.grid.Grants, d.grid.Topics, result.Until
		if err := d.state.save(); err != nil {
			return err
		}
		if !removing {
			d.reportProblems(result, state.Excluded)
		}
	}
	return nil
}

func (d *devGrid) reportProblems(result compile.Result, excluded map[string]int64) {
	for _, fault := range d.grid.Faults(result) {
		d.Report("Not in force: %s", fault)
	}
	for node, n := range excluded {
		d.Report("Not in force: the allowedLabels of topic %q would exclude %d stored items; set purgeExcludedItems to erase them", node, n)
	}
}

// removed returns the earlier resources that are gone, as being deleted.
func removed[T metav1.Object](earlier, now []T) []T {
	names := make(map[string]bool, len(now))
	for _, o := range now {
		names[o.GetName()] = true
	}
	gone := slices.DeleteFunc(slices.Clone(earlier), func(o T) bool { return names[o.GetName()] })
	for _, o := range gone {
		o.SetDeletionTimestamp(new(metav1.Now()))
	}
	return gone
}

// compile issues the certificates that are missing, and compiles the Policy.
func (d *devGrid) compile() compile.Result {
	grid, resources := d.grid.Grid, d.grid.Resources
	grid.UID = gridUID
	resources.Grants = slices.Concat(resources.Grants, removed(d.state.Grants, resources.Grants))
	resources.Topics = slices.Concat(resources.Topics, removed(d.state.Topics, resources.Topics))
	d.stamp(resources)
	held := map[string]string{}
	for _, t := range d.state.Topics {
		held[t.Name] = t.Status.Node
	}
	for _, t := range resources.Topics {
		t.Status.Node = held[t.Name]
	}

	pins := map[string]string{}
	input := compile.Input{
		Resources: resources, Now: time.Now(), CAs: string(d.state.ca.CertPEM), Secret: d.grid.Secret, Passwords: &d.passwords,
		IssuedKey: func(g *v1alpha1.PlatformGrant) string { return pins[g.Name] },
	}
	// The first pass gives the JIDs, and says which grants have ended.
	failures := d.issue(compile.Compile(input), pins)
	result := compile.Compile(input)
	for ref, err := range failures {
		v := result.Verdicts[ref]
		v.Problem = compile.Fault("NoCredentials", "", "cannot write its credentials: %s", err)
		result.Verdicts[ref] = v
	}
	if result.Verdicts[compile.Ref{Kind: compile.Grid, Name: grid.Name}].Problem.Reason != compile.ReasonBadSecurityPolicy {
		grid.Status.SecurityPolicy = grid.Spec.SecurityPolicy
	}
	_ = d.state.save() // it must not hold up a revocation, and apply reports it afterwards
	return result
}

// stamp gives each resource the time it was first seen, which settles who keeps a JID or a node.
func (d *devGrid) stamp(resources compile.Resources) {
	created, now := map[string]time.Time{}, time.Now()
	stamp := func(kind compile.Kind, o metav1.Object) {
		key := compile.Ref{Kind: kind, Name: o.GetName()}.String()
		if created[key] = d.state.Created[key]; created[key].IsZero() {
			created[key] = now.Add(time.Duration(len(created)))
		}
		o.SetCreationTimestamp(metav1.NewTime(created[key]))
	}
	for _, g := range resources.Grants {
		stamp(compile.Grant, g)
	}
	for _, t := range resources.Topics {
		stamp(compile.Topic, t)
	}
	d.state.Created = created
}

// issue leaves the files of a revoked grant in place, so that its refusal can be
// tried out. A grant whose files cannot be written holds up no other.
func (d *devGrid) issue(result compile.Result, pins map[string]string) map[compile.Ref]error {
	keys, failures := map[string]string{}, map[compile.Ref]error{}
	for _, g := range d.grid.Grants {
		ref := compile.Ref{Kind: compile.Grant, Name: g.Name}
		v := result.Verdicts[ref]
		if v.Name == "" || compile.IsRemote(d.grid.Grid, g) {
			continue
		}
		var pair *pki.Pair
		if compile.IssuesCertificate(d.grid.Grid, g) {
			wanted := fmt.Sprint(v.Name, " ", g.Spec.Credentials.KeyRevision)
			var err error
			if pair, err = d.state.key(g.Name, v.Name, !v.Ended.Exists() && wanted != d.state.Keys[g.Name]); err != nil {
				failures[ref] = err
				continue
			}
			if pins[g.Name] = pair.Pin(); !v.Ended.Exists() {
				keys[g.Name] = wanted
			}
		}
		if err := d.state.writeFolder(g.Name, v.Name, result.Policy.Domain, d.address, pair); err != nil {
			failures[ref] = err
		}
	}
	d.state.Keys = keys
	return failures
}
