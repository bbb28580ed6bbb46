// Package resources builds the Kubernetes objects of a Grid and of a
// PlatformGrant. Each builder is a pure function of the resource's spec: its
// labels and annotations are never copied.
package resources

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

// Labels and annotations on what the operator makes.
const (
	// ManagedByLabel has the value ManagedBy on all of it, and the operator caches nothing else.
	ManagedByLabel = "app.kubernetes.io/managed-by"
	ManagedBy      = "xmppgrid"
	// GridLabel names the Grid.
	GridLabel = "xmppgrid.dev/grid"
	// GrantAnnotation names a PlatformGrant, as namespace/name.
	GrantAnnotation = "xmppgrid.dev/grant"
	// PlaceAnnotation is where the operator put something for a grant, as
	// namespace/name. It tells the original from a copy that someone has made.
	PlaceAnnotation = "xmppgrid.dev/place"
	// KeyRevisionAnnotation is the keyRevision of the key in a Secret.
	KeyRevisionAnnotation = "xmppgrid.dev/key-revision"
)

// The broker's ports.
const (
	PortClient    = 5222
	PortClientTLS = 5223
	PortPeer      = 5269
	PortHTTPS     = 8443
	PortHealth    = 8080
	PortActivity  = 8081
	PortAdmin     = 9443
)

// Broker names a Grid's StatefulSet, its Service, and its other single objects.
func Broker(grid string) string { return grid + "-broker" }

// CA names a Grid's own CA: its Certificate, its Secret and its Issuer.
func CA(grid string) string { return grid + "-broker-ca" }

// ServerTLS names the broker's Certificate and its Secret.
func ServerTLS(grid string) string { return grid + "-broker-tls" }

// AdminTLS names the Certificate and the Secret with which the operator calls the broker.
func AdminTLS(grid string) string { return grid + "-broker-admin" }

func selfSigner(grid string) string { return grid + "-broker-selfsigned" }

func headless(grid string) string { return grid + "-broker-pods" }

// Address is where platforms in the cluster reach a Grid.
func Address(grid *v1alpha1.Grid) string {
	return fmt.Sprintf("%s.%s.svc:%d", Broker(grid.Name), grid.Namespace, PortClient)
}

// CredentialsName names the Secret that a platform mounts.
func CredentialsName(grant *v1alpha1.PlatformGrant) string {
	return cmp.Or(string(grant.Spec.Credentials.SecretName), grant.Name+"-grid")
}

// IssuedName names a grant's Certificate and the Secret that cert-manager fills.
// It differs for a grant that is made again, was revoked, or has another
// keyRevision, so each of those starts from an empty Secret and gets a new key.
func IssuedName(grant *v1alpha1.PlatformGrant) string {
	var revoked int64
	if at := grant.Status.LastRevoked; at != nil {
		revoked = at.Unix()
	}
	return grant.Name + "-key-" + ShortHash(fmt.Appendf(nil, "%s %d %d", grant.UID, grant.Spec.Credentials.KeyRevision, revoked))
}

// ShortHash tells versions of something apart, in a name or an annotation.
func ShortHash(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:6])
}

// Labels returns the labels of everything that belongs to a Grid.
func Labels(grid string) map[string]string {
	return map[string]string{ManagedByLabel: ManagedBy, GridLabel: grid}
}

// PodLabels returns the labels that select a Grid's brokers.
func PodLabels(grid string) map[string]string {
	labels := Labels(grid)
	labels["app.kubernetes.io/name"] = "xmppgrid-broker"
	return labels
}

func gridMeta(grid *v1alpha1.Grid, name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: grid.Namespace, Name: name, Labels: Labels(grid.Name)}
}

func grantMeta(grant *v1alpha1.PlatformGrant, name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Namespace: grant.Namespace, Name: name, Labels: Labels(grant.Spec.GridRef.Name),
		Annotations: map[string]string{GrantAnnotation: grant.Namespace + "/" + grant.Name, PlaceAnnotation: grant.Namespace + "/" + name},
	}
}
