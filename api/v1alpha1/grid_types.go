package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// AcceptStoreAnnotation lets a Grid carry on with another store than the one it
// had, without a restore. Its value is the new store's ID, which the status gives.
const AcceptStoreAnnotation = "xmppgrid.dev/accept-store"

// Grid is an XMPP-Grid Controller and Broker (RFC 8600) for one domain.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=xmppgrid
// +kubebuilder:printcolumn:name="Domain",type=string,JSONPath=`.spec.domain`
// +kubebuilder:printcolumn:name="Replicas",type=integer,JSONPath=`.spec.replicas`,priority=1
// +kubebuilder:printcolumn:name="Address",type=string,JSONPath=`.status.address`,priority=1
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')",message="a Grid's name starts with a letter and has at most 40 letters, digits and hyphens, because Services are named after it"
type Grid struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec GridSpec `json:"spec"`
	// +kubebuilder:default={}
	// +optional
	Status GridStatus `json:"status,omitzero"`
}

// GridSpec is what a Grid should be.
//
// +kubebuilder:validation:XValidation:rule="self.replicas == 1 || has(self.storage) && has(self.storage.postgres)",message="more than one replica needs storage.postgres",fieldPath=".replicas"
// +kubebuilder:validation:XValidation:rule="has(self.storage) && has(self.storage.postgres) || has(oldSelf.storage) && has(oldSelf.storage.postgres) || (has(self.storage) && has(self.storage.volume) && has(self.storage.volume.storageClassName) ? self.storage.volume.storageClassName : '-') == (has(oldSelf.storage) && has(oldSelf.storage.volume) && has(oldSelf.storage.volume.storageClassName) ? oldSelf.storage.volume.storageClassName : '-')",message="storage.volume.storageClassName is immutable"
// +kubebuilder:validation:XValidation:rule="has(self.storage) && has(self.storage.postgres) || has(oldSelf.storage) && has(oldSelf.storage.postgres) || !(has(self.storage) && has(self.storage.volume) && has(self.storage.volume.size) ? (type(self.storage.volume.size) == int ? quantity('0').add(int(self.storage.volume.size)) : quantity(self.storage.volume.size)) : quantity('10Gi')).isLessThan((has(oldSelf.storage) && has(oldSelf.storage.volume) && has(oldSelf.storage.volume.size) ? (type(oldSelf.storage.volume.size) == int ? quantity('0').add(int(oldSelf.storage.volume.size)) : quantity(oldSelf.storage.volume.size)) : quantity('10Gi')))",message="storage.volume.size cannot shrink"
type GridSpec struct {
	// Domain is the XMPP domain. Topics live at broker.<domain>.
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="domain is immutable"
	Domain Domain `json:"domain"`

	// Replicas is the number of brokers. More than one needs storage.postgres.
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=64
	// +optional
	Replicas int32 `json:"replicas,omitempty"`

	// Image runs the brokers. The default is the operator's own.
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:Pattern=`^\S*$`
	// +optional
	Image string `json:"image,omitempty"`

	// Suspend makes the operator leave the workload alone. Access changes still apply.
	// +optional
	Suspend bool `json:"suspend,omitempty"`

	// +optional
	Storage Storage `json:"storage,omitzero"`
	// +optional
	TLS TLS `json:"tls,omitzero"`
	// +optional
	Service Service `json:"service,omitzero"`
	// +optional
	Pod Pod `json:"pod,omitzero"`
	// +optional
	TopicDefaults TopicDefaults `json:"topicDefaults,omitzero"`
	// +optional
	Limits Limits `json:"limits,omitzero"`

	// Roles are rights that several PlatformGrants can share (RFC 8600 section 8.3.2).
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Roles []Role `json:"roles,omitempty"`

	// SecurityPolicy is the catalog of labels. The default is TLP 2.0.
	// +optional
	SecurityPolicy *SecurityPolicy `json:"securityPolicy,omitempty"`

	// Peers are the only other servers that the Grid talks to.
	// +listType=map
	// +listMapKey=domain
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Peers []Peer `json:"peers,omitempty"`

	// +optional
	Tokens Tokens `json:"tokens,omitzero"`
}

// Peer is another organisation's grid or XMPP server.
type Peer struct {
	// Domain is the peer's. It also speaks for broker.<domain>.
	Domain Domain `json:"domain"`

	// Address is its host:port. The default is to look it up in DNS SRV.
	// +kubebuilder:validation:MaxLength=260
	// +kubebuilder:validation:Pattern=`^([-.A-Za-z0-9]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$`
	// +optional
	Address string `json:"address,omitempty"`

	// CABundle holds, in PEM, the CAs that are trusted for this peer only.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=262144
	CABundle string `json:"caBundle"`

	// Labels are all that may cross, either way. The default is the default label.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Labels []LabelName `json:"labels,omitempty"`
}

// PeerStatus is the state of the link to a peer.
type PeerStatus struct {
	Domain    string `json:"domain"`
	Connected bool   `json:"connected"`
	// Message says why it is not connected.
	// +optional
	Message string `json:"message,omitempty"`
}

// Tokens configures the Security Event Tokens that a Grid issues.
type Tokens struct {
	// KeyRevision replaces the signing and decryption keys when it rises. The
	// keys from before are served alongside for 24 hours.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=2147483647
	// +optional
	KeyRevision int32 `json:"keyRevision,omitempty"`
}

// Storage is where a Grid keeps its data.
//
// +kubebuilder:validation:XValidation:rule="!has(self.volume) || !has(self.postgres)",message="give volume or postgres, not both"
type Storage struct {
	// Volume keeps it in SQLite on a PersistentVolume.
	// +optional
	Volume Volume `json:"volume,omitzero"`

	// Postgres keeps it in a database, which several replicas can share. Deleting
	// the Grid never erases that.
	// +optional
	Postgres *Postgres `json:"postgres,omitempty"`
}

// Postgres names a PostgreSQL database.
type Postgres struct {
	// SecretRef holds its URI, as the "uri" key of CloudNativePG's Secrets does.
	SecretRef SecretKeyReference `json:"secretRef"`
}

// Volume describes the broker's PersistentVolumeClaim.
type Volume struct {
	// Size can grow, if the storage class allows that. The default is 10Gi.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 16777216 : !quantity(self).isLessThan(quantity('16Mi'))",message="must be at least 16Mi"
	// +optional
	Size *resource.Quantity `json:"size,omitempty"`

	// +kubebuilder:validation:MaxLength=253
	// +optional
	StorageClassName *string `json:"storageClassName,omitempty"`

	// DeletionPolicy says whether the claim and the Grid's own CA go with the Grid.
	// The default is Retain.
	// +optional
	DeletionPolicy DeletionPolicy `json:"deletionPolicy,omitempty"`
}

// TLS configures the certificates of the broker and the platforms.
type TLS struct {
	// IssuerRef names the cert-manager issuer. The default is a CA made for this Grid.
	// +optional
	IssuerRef *IssuerReference `json:"issuerRef,omitempty"`

	// DNSNames are added to the broker's certificate.
	// +kubebuilder:validation:MaxItems=32
	// +kubebuilder:validation:items:MaxLength=253
	// +kubebuilder:validation:items:Pattern=`^(\*\.)?[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`
	// +optional
	DNSNames []string `json:"dnsNames,omitempty"`

	// ClientCABundle holds more CAs in PEM, for platforms that bring a certificate.
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	ClientCABundle string `json:"clientCABundle,omitempty"`
}

// IssuerReference names a cert-manager issuer.
type IssuerReference struct {
	Name ObjectName `json:"name"`
	// Kind is Issuer by default.
	// +kubebuilder:validation:MaxLength=63
	// +optional
	Kind string `json:"kind,omitempty"`
	// Group is cert-manager.io by default.
	// +kubebuilder:validation:MaxLength=253
	// +optional
	Group string `json:"group,omitempty"`
}

// Service configures the Service through which platforms connect.
type Service struct {
	// Type is ClusterIP by default.
	// +kubebuilder:validation:Enum=ClusterIP;NodePort;LoadBalancer
	// +optional
	Type corev1.ServiceType `json:"type,omitempty"`
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
}

// Pod configures the broker's pods.
type Pod struct {
	// +optional
	Resources Resources `json:"resources,omitzero"`
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`
	// +optional
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
	// +optional
	PriorityClassName ObjectName `json:"priorityClassName,omitempty"`
	// +optional
	ImagePullSecrets []ObjectReference `json:"imagePullSecrets,omitempty"`
}

// Resources are those of the broker's container.
type Resources struct {
	// +optional
	Requests ResourceList `json:"requests,omitzero"`
	// +optional
	Limits ResourceList `json:"limits,omitzero"`
}

// The core type's schema admits quantities that cannot be decoded, and one such
// Grid would stop the operator's watch on all of them.

// ResourceList holds an amount of each resource.
type ResourceList struct {
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:Pattern=`^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$`
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 0 : isQuantity(self)",message="must be a quantity, such as 500m or 1Gi"
	// +optional
	CPU *resource.Quantity `json:"cpu,omitempty"`
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:Pattern=`^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$`
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 0 : isQuantity(self)",message="must be a quantity, such as 500m or 1Gi"
	// +optional
	Memory *resource.Quantity `json:"memory,omitempty"`
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:Pattern=`^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$`
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 0 : isQuantity(self)",message="must be a quantity, such as 500m or 1Gi"
	// +optional
	EphemeralStorage *resource.Quantity `json:"ephemeral-storage,omitempty"`
}

// ObjectReference names an object in the same namespace.
type ObjectReference struct {
	Name ObjectName `json:"name"`
}

// TopicDefaults apply to topics that are created over XMPP.
type TopicDefaults struct {
	// PayloadType is IODEF by default.
	// +optional
	PayloadType PayloadType `json:"payloadType,omitempty"`
	// AccessModel is Whitelist by default.
	// +optional
	AccessModel AccessModel `json:"accessModel,omitempty"`
}

// Limits bound what one platform can ask of a broker.
type Limits struct {
	// MaxStanzaSize bounds a stanza or an HTTP body. The default is 1Mi.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 10000 && self <= 16777216 : !quantity(self).isLessThan(quantity('10000')) && !quantity(self).isGreaterThan(quantity('16Mi'))",message="must be from 10000 bytes to 16Mi"
	// +optional
	MaxStanzaSize *resource.Quantity `json:"maxStanzaSize,omitempty"`

	// PublishRate bounds a platform's items and messages per second. The default is 10000.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=2147483647
	// +optional
	PublishRate *int32 `json:"publishRate,omitempty"`

	// ConnectionsPerPlatform is 16 by default.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=2147483647
	// +optional
	ConnectionsPerPlatform *int32 `json:"connectionsPerPlatform,omitempty"`

	// TopicsPerPlatform bounds the topics that a platform may create. The default is 1000.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=2147483647
	// +optional
	TopicsPerPlatform *int32 `json:"topicsPerPlatform,omitempty"`

	// PageSize bounds the results of one reply. The default is 500.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=10000
	// +optional
	PageSize *int32 `json:"pageSize,omitempty"`
}

// Role is a named set of rights.
type Role struct {
	Name   ObjectName `json:"name"`
	Rights `json:",inline"`
}

// SecurityPolicy defines the labels of a Grid.
//
// +kubebuilder:validation:XValidation:rule="self.labels.exists(l, l.name == self.defaultLabel)",message="defaultLabel must be one of the labels",fieldPath=".defaultLabel"
type SecurityPolicy struct {
	// ID is the policy's object identifier in ESS labels.
	// +kubebuilder:validation:MaxLength=255
	// +kubebuilder:validation:Pattern=`^([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*$`
	ID string `json:"id"`

	// DefaultLabel is given to unlabelled items. Every platform is cleared for it.
	DefaultLabel LabelName `json:"defaultLabel"`

	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=256
	Labels []Label `json:"labels"`
}

// Label is a security label. What identifies it is the policy, its classification
// and its categories, so it can be renamed.
//
// +kubebuilder:validation:XValidation:rule="has(self.classification) != has(self.ess)",message="give either classification or ess"
type Label struct {
	Name LabelName `json:"name"`

	// Classification orders the labels: a higher one is more sensitive.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=256
	// +optional
	Classification *int32 `json:"classification,omitempty"`

	// ESS is a whole label (RFC 2634) as base64 DER, for one that has categories.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	ESS string `json:"ess,omitempty"`

	// Foreground is the HTML colour of the display marking's text.
	// +kubebuilder:validation:Pattern=`^([a-z]{3,20}|#[0-9a-fA-F]{6})$`
	// +optional
	Foreground string `json:"foreground,omitempty"`

	// Background is the HTML colour behind the display marking.
	// +kubebuilder:validation:Pattern=`^([a-z]{3,20}|#[0-9a-fA-F]{6})$`
	// +optional
	Background string `json:"background,omitempty"`
}

// GridStatus is what a Grid is.
type GridStatus struct {
	Status `json:",inline"`

	// Address is where platforms in the cluster connect.
	// +optional
	Address string `json:"address,omitempty"`

	// Service is the XMPP address of the topics.
	// +optional
	Service string `json:"service,omitempty"`

	// Store is the ID of the store that holds the Grid's data, from the moment a
	// broker has first served it.
	// +optional
	Store string `json:"store,omitempty"`

	// +optional
	Peers []PeerStatus `json:"peers,omitempty"`

	// SecurityPolicy is the last valid spec.securityPolicy. It stays in force while
	// that is faulty.
	// +optional
	SecurityPolicy *SecurityPolicy `json:"securityPolicy,omitempty"`
}

// GridList is a list of Grids.
//
// +kubebuilder:object:root=true
type GridList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Grid `json:"items"`
}
