package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// Grid is one Grid of a Set, with the resources that refer to it.
type Grid struct {
	compile.Resources
	// Positions says where each resource was read.
	Positions map[compile.Ref]Position

	secrets map[string]*corev1.Secret
}

// together reports whether two objects can be in one namespace. One that names
// none goes wherever it is applied.
func together(a, b string) bool { return a == b || a == "" || b == "" }

// Grids groups the objects. Its faults name the resources whose Grid is not among them.
func Grids(objects []Object) (grids []*Grid, orphans []Fault) {
	for _, o := range objects {
		if grid, ok := o.Object.(*v1alpha1.Grid); ok {
			grids = append(grids, &Grid{
				Resources: compile.Resources{Grid: grid}, secrets: map[string]*corev1.Secret{},
				Positions: map[compile.Ref]Position{{Kind: compile.Grid, Name: grid.Name}: o.Position},
			})
		}
	}
	for _, o := range objects {
		name, placed := gridRef(o), false
		for _, g := range grids {
			if together(g.Grid.Namespace, o.GetNamespace()) && (name == "" || name == g.Grid.Name) {
				g.add(o)
				placed = true
			}
		}
		if name != "" && !placed {
			orphans = append(orphans, Fault{o.Position, fmt.Sprintf("%s %q: spec.gridRef: there is no Grid %q in its namespace", o.Kind, o.GetName(), name)})
		}
	}
	return grids, orphans
}

func gridRef(o Object) string {
	switch resource := o.Object.(type) {
	case *v1alpha1.Topic:
		return resource.Spec.GridRef.Name
	case *v1alpha1.PlatformGrant:
		return resource.Spec.GridRef.Name
	case *v1alpha1.Clearance:
		return resource.Spec.GridRef.Name
	default:
		return ""
	}
}

func (g *Grid) add(o Object) {
	switch resource := o.Object.(type) {
	case *v1alpha1.Grid:
		return
	case *corev1.Secret:
		g.secrets[resource.Name] = resource
		return
	case *v1alpha1.Topic:
		g.Topics = append(g.Topics, resource)
	case *v1alpha1.PlatformGrant:
		g.Grants = append(g.Grants, resource)
	case *v1alpha1.Clearance:
		g.Clearances = append(g.Clearances, resource)
	}
	g.Positions[compile.Ref{Kind: compile.Kind(o.Kind), Name: o.GetName()}] = o.Position
}

// Secret returns a value from the Secrets that were read along with the Grid.
func (g *Grid) Secret(ref v1alpha1.SecretKeyReference) (value []byte, found bool) {
	secret := g.secrets[string(ref.Name)]
	if secret == nil {
		return nil, false
	}
	if text, found := secret.StringData[ref.Key]; found {
		return []byte(text), true
	}
	value, found = secret.Data[ref.Key]
	return value, found
}

// Faults returns the Problems of a compiled Grid, in the order of the files.
func (g *Grid) Faults(result compile.Result) []Fault {
	var faults []Fault
	for ref, v := range result.Verdicts {
		if v.Problem.Exists() {
			faults = append(faults, Fault{g.Positions[ref], fmt.Sprintf("%s: %s", ref, v.Problem)})
		}
	}
	slices.SortFunc(faults, func(a, b Fault) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	return faults
}

// Choose returns the Grid with the given name, or the only one if that is empty.
func Choose[G any](grids []G, name string, nameOf func(G) string) (none G, _ error) {
	var names []string
	var chosen []G
	for _, g := range grids {
		if names = append(names, nameOf(g)); name == "" || name == nameOf(g) {
			chosen = append(chosen, g)
		}
	}
	switch {
	case len(chosen) == 1:
		return chosen[0], nil
	case len(grids) == 0:
		return none, errors.New("there is no Grid")
	default:
		return none, fmt.Errorf("choose one Grid with --grid; there are: %s", strings.Join(names, ", "))
	}
}
