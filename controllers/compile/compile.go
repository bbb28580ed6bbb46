// Package compile turns the resources of one Grid into the Policy for its
// brokers. It is deterministic, and does no I/O.
//
// A faulty resource gets no access and a Problem in its Verdict. It never holds
// up the others, so there is always a Policy, and it always holds the revocations.
package compile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Input is all that a Policy depends on.
type Input struct {
	Resources
	Now time.Time
	// CAs is the PEM bundle that issued certificates chain to.
	CAs string
	// IssuedKey returns the pin of the key issued for a grant, or "" if there is none yet.
	IssuedKey func(*v1alpha1.PlatformGrant) string
	// Secret returns a value that a resource refers to.
	Secret func(v1alpha1.SecretKeyReference) (value []byte, found bool)
	// Passwords, if set, saves deriving the same verifiers again.
	Passwords *Passwords
}

// Kind is a kind of resource.
type Kind string

// The kinds.
const (
	Grid      Kind = "Grid"
	Topic     Kind = "Topic"
	Grant     Kind = "PlatformGrant"
	Clearance Kind = "Clearance"
)

// Ref names a resource of a Grid.
type Ref struct {
	Kind Kind
	Name string
}

func (r Ref) String() string { return fmt.Sprintf("%s %q", r.Kind, r.Name) }

// Problem is why a resource does not have its full effect. The zero Problem is none.
type Problem struct {
	// Reason is a word for a condition, and Field the path of what is at fault.
	Reason, Field, Message string
	// Waiting is set if it goes away when something else arrives.
	Waiting bool
}

func (p Problem) Error() string {
	if p.Field == "" {
		return p.Message
	}
	return p.Field + ": " + p.Message
}

// Exists reports whether there is a problem.
func (p Problem) Exists() bool { return p.Reason != "" }

// Fault returns a Problem that someone has to fix.
func Fault(reason, field, format string, args ...any) Problem {
	return Problem{Reason: reason, Field: field, Message: fmt.Sprintf(format, args...)}
}

// Waiting returns a Problem that may go away by itself.
func Waiting(reason, field, format string, args ...any) Problem {
	p := Fault(reason, field, format, args...)
	p.Waiting = true
	return p
}

// Verdict is what the Policy makes of one version of a resource. It is comparable.
type Verdict struct {
	UID        types.UID
	Generation int64
	Problem    Problem
	// Ended says why the resource is withdrawn, if it is.
	Ended Ending
	// Name is a grant's JID or a Topic's node.
	Name string
	// Admitted is set on a grant whose rights are in force, whatever else its Problem holds back.
	Admitted bool
	// Key is the issued key that is pinned for a grant.
	Key string
	// Note is for the status: the labels of a Clearance, one to a line, or the
	// topics that a grant names and no Topic declares.
	Note string
}

// Ending is why a resource is withdrawn. The zero Ending means that it is not.
type Ending struct {
	Reason, Message string
}

// Exists reports whether the resource is withdrawn.
func (e Ending) Exists() bool { return e.Reason != "" }

// ReasonDeleted is the Ending.Reason of a resource that is being deleted.
const ReasonDeleted = "Deleted"

// VerdictOn starts the Verdict on a resource with what needs no Grid.
func VerdictOn(object metav1.Object, now time.Time) Verdict {
	v := Verdict{UID: object.GetUID(), Generation: object.GetGeneration()}
	switch o := object.(type) {
	case *v1alpha1.PlatformGrant:
		v.Ended = revocation(o, now)
	case *v1alpha1.Clearance:
		v.Ended = expiry(o.Spec.ExpiresAt, now)
	}
	if !v.Ended.Exists() && object.GetDeletionTimestamp() != nil {
		v.Ended = Ending{ReasonDeleted, "it is being deleted"}
	}
	return v
}

func expiry(at *metav1.Time, now time.Time) Ending {
	if at == nil || at.After(now) {
		return Ending{}
	}
	return Ending{"Expired", "it expired at " + at.UTC().Format(time.RFC3339)}
}

// Result is a compiled Grid.
type Result struct {
	// Policy has no Revision yet.
	Policy   *policy.Policy
	Verdicts map[Ref]Verdict
	// Until is when something next expires, or zero.
	Until time.Time
}

type compiler struct {
	Input
	Result
	catalog *label.Catalog
	// nodes holds the nodes that Topics name, and jids the JID that each grant holds.
	nodes map[string]bool
	jids  map[string]string
	// tokens holds the grant that has each bearer token, by its hash.
	tokens map[string]string
	// size is about how many bytes the grants so far take in the Policy.
	size int
}

// Compile compiles a Grid.
func Compile(in Input) Result {
	c := &compiler{Input: in, Result: Result{Verdicts: make(map[Ref]Verdict, 1+len(in.Topics)+len(in.Grants)+len(in.Clearances))}}
	c.compileGrid()
	c.compileTopics()
	c.compileGrants()
	c.compileClearances()
	in.Passwords.forgetUnused()
	return c.Result
}

// oldestFirst gives the order in which resources claim a node or a JID.
func oldestFirst[T metav1.Object](objects []T) []T {
	// Comparing the objects themselves would miss the processor's cache at each step.
	type key struct {
		created int64
		name    string
		object  T
	}
	keys, sorted := make([]key, len(objects)), make([]T, len(objects))
	for i, o := range objects {
		keys[i] = key{o.GetCreationTimestamp().UnixMicro(), o.GetName(), o}
	}
	slices.SortFunc(keys, func(a, b key) int {
		if a.created != b.created {
			return cmp.Compare(a.created, b.created)
		}
		return strings.Compare(a.name, b.name)
	})
	for i := range keys {
		sorted[i] = keys[i].object
	}
	return sorted
}

// noteExpiry returns the time for the Policy.
func (c *compiler) noteExpiry(at *metav1.Time) time.Time {
	if at == nil {
		return time.Time{}
	}
	if at.After(c.Now) && (c.Until.IsZero() || at.Time.Before(c.Until)) {
		c.Until = at.Time
	}
	return at.UTC()
}

// labels resolves names, passing over empty ones.
func (c *compiler) labels(field string, names ...v1alpha1.LabelName) (label.Set, Problem) {
	var ids []label.ID
	for _, name := range names {
		if name == "" {
			continue
		}
		l, err := c.catalog.Named(string(name))
		if err != nil {
			return nil, Fault("UnknownLabel", field, "label %q is not in Grid %q; its labels are %s", name, c.Grid.Name, list(c.catalog.Names(c.catalog.All)))
		}
		ids = append(ids, l.ID)
	}
	return label.NewSet(ids...), Problem{}
}

// list joins names for a message, which has to stay short.
func list(names []string) string {
	const most = 20
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
