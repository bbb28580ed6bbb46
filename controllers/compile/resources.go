package compile

import (
	"cmp"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

// Resources are those of one Grid. They are only read.
type Resources struct {
	Grid       *v1alpha1.Grid
	Topics     []*v1alpha1.Topic
	Grants     []*v1alpha1.PlatformGrant
	Clearances []*v1alpha1.Clearance
}

// ResourcesOf refers to the items of three lists.
func ResourcesOf(topics []v1alpha1.Topic, grants []v1alpha1.PlatformGrant, clearances []v1alpha1.Clearance) Resources {
	return Resources{Topics: pointers(topics), Grants: pointers(grants), Clearances: pointers(clearances)}
}

func pointers[T any](items []T) []*T {
	all := make([]*T, len(items))
	for i := range items {
		all[i] = &items[i]
	}
	return all
}

// SecretsOf names the Secrets that compiling the resources may read.
func SecretsOf(r Resources) []v1alpha1.ObjectName {
	var names []v1alpha1.ObjectName
	var noTransmitter v1alpha1.Transmitter
	var noReceiver v1alpha1.Receiver
	if database := r.Grid.Spec.Storage.Postgres; database != nil {
		names = append(names, database.SecretRef.Name)
	}
	for _, g := range r.Grants {
		transmitter, receiver := cmp.Or(g.Spec.Transmitter, &noTransmitter), cmp.Or(g.Spec.Receiver, &noReceiver)
		for _, ref := range []*v1alpha1.SecretKeyReference{g.Spec.Credentials.PasswordSecretRef, transmitter.BearerTokenSecretRef, receiver.BearerTokenSecretRef} {
			if ref != nil {
				names = append(names, ref.Name)
			}
		}
	}
	return names
}

// WithoutGrid returns the Verdicts on resources whose Grid does not exist. There is no Policy.
func WithoutGrid(name string, r Resources, now time.Time) Result {
	c := &compiler{Input: Input{Now: now}, Result: Result{Verdicts: map[Ref]Verdict{}}}
	add := func(kind Kind, object metav1.Object, expiresAt *metav1.Time) {
		v := VerdictOn(object, now)
		v.Problem = Waiting("GridNotFound", "spec.gridRef", "waiting for Grid %q in this namespace", name)
		c.Verdicts[Ref{kind, object.GetName()}] = v
		c.noteExpiry(expiresAt)
	}
	for _, t := range r.Topics {
		add(Topic, t, nil)
	}
	for _, g := range r.Grants {
		add(Grant, g, g.Spec.ExpiresAt)
	}
	for _, clearance := range r.Clearances {
		add(Clearance, clearance, clearance.Spec.ExpiresAt)
	}
	return c.Result
}
