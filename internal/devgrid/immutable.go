package devgrid

import (
	"errors"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
)

// fixed is what the API server lets no edit change. Applying such an edit would
// be a deletion, which costs keys, backlog and maybe items.
type fixed struct{ grid, node, jid string }

func fixedOf(object metav1.Object) fixed {
	switch o := object.(type) {
	case *v1alpha1.Topic:
		return fixed{grid: o.Spec.GridRef.Name, node: compile.NodeOf(o)}
	case *v1alpha1.PlatformGrant:
		return fixed{grid: o.Spec.GridRef.Name, jid: o.Spec.JID}
	case *v1alpha1.Clearance:
		return fixed{grid: o.Spec.GridRef.Name}
	default:
		return fixed{}
	}
}

func (was fixed) check(o manifest.Object) error {
	field := "jid"
	switch is := fixedOf(o.Object); {
	case is == was:
		return nil
	case is.grid != was.grid:
		field = "gridRef"
	case is.node != was.node:
		field = "node"
	}
	return manifest.Fault{Position: o.Position, Message: fmt.Sprintf("%s %q: spec.%s is immutable; undo the edit, or remove the resource first", o.Kind, o.GetName(), field)}
}

// keepImmutable puts back each resource of the served Grid whose edit is refused.
func (d *devGrid) keepImmutable(objects []manifest.Object) []manifest.Object {
	served := map[string]manifest.Object{}
	for _, o := range d.objects {
		if fixedOf(o.Object).grid == d.Grid {
			served[o.Key()] = o
		}
	}
	for i, o := range objects {
		if earlier, found := served[o.Key()]; found {
			if err := fixedOf(earlier.Object).check(o); err != nil {
				d.Report("Refused: %s", err)
				objects[i] = earlier
			}
		}
	}
	return objects
}

// checkAgainstState refuses such edits that were made while nothing was running.
func (d *devGrid) checkAgainstState() error {
	remembered := map[string]fixed{}
	for _, t := range d.state.Topics {
		remembered[manifest.Object{Object: t, Kind: string(compile.Topic)}.Key()] = fixedOf(t)
	}
	for _, g := range d.state.Grants {
		remembered[manifest.Object{Object: g, Kind: string(compile.Grant)}.Key()] = fixedOf(g)
	}
	for _, was := range remembered {
		if was.grid != d.Grid {
			return fmt.Errorf("the state in %s belongs to Grid %q; give Grid %q another --state", d.StateDir, was.grid, d.Grid)
		}
	}
	var errs []error
	for _, o := range d.objects {
		if was, found := remembered[o.Key()]; found {
			errs = append(errs, was.check(o))
		}
	}
	return errors.Join(errs...)
}
