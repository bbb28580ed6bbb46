package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// The condition types. The first three follow kstatus.
const (
	// ConditionReady is true once the brokers enforce the resource as it is written.
	ConditionReady = "Ready"
	// ConditionReconciling is true while the resource waits for something that will come by itself.
	ConditionReconciling = "Reconciling"
	// ConditionStalled is true while someone has to change something.
	ConditionStalled = "Stalled"
	// ConditionRevoked is true once every broker has shut a PlatformGrant out.
	ConditionRevoked = "Revoked"
	// ConditionReceiverFailing is true while a PlatformGrant's receiver does not take its events.
	ConditionReceiverFailing = "ReceiverFailing"
)

// Status is what the status of every kind has.
type Status struct {
	// ObservedGeneration is the generation that the conditions are about. It is -1
	// until the operator has seen the resource, so that nothing takes it for healthy.
	// +kubebuilder:default=-1
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// GridReference names a Grid in the same namespace.
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="gridRef is immutable"
type GridReference struct {
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=63
	Name string `json:"name"`
}

// SecretKeyReference names a value in a Secret in the same namespace.
type SecretKeyReference struct {
	Name ObjectName `json:"name"`

	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	Key string `json:"key"`
}

// ObjectName is the name of a Kubernetes object.
// +kubebuilder:validation:MaxLength=253
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
type ObjectName string

// Domain is a DNS name in lower case.
// +kubebuilder:validation:MaxLength=246
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$`
type Domain string

// Node is a node ID. In a right, * matches any run of characters.
// +kubebuilder:validation:MinLength=1
// +kubebuilder:validation:MaxLength=255
// +kubebuilder:validation:Pattern=`^[^\x00-\x1f\x7f]*$`
type Node string

// LabelName is the name of a label in the Grid's security policy.
// +kubebuilder:validation:MinLength=1
// +kubebuilder:validation:MaxLength=64
// +kubebuilder:validation:Pattern=`^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$`
type LabelName string

// Duration is a span of time in days, hours, minutes and seconds, such as 7d or 1h30m.
// +kubebuilder:validation:MinLength=2
// +kubebuilder:validation:Pattern=`^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,7}m)?([0-9]{1,9}s)?$`
// +kubebuilder:validation:MaxLength=32
// +kubebuilder:validation:XValidation:rule="self.matches('[1-9]')",message="must be longer than zero"
type Duration string

// PayloadType is IODEF, STIX, JSON, SET, or the XML namespace of the payloads' root element.
// +kubebuilder:validation:MaxLength=255
// +kubebuilder:validation:XValidation:rule=`self in ['IODEF', 'STIX', 'JSON', 'SET'] || self.matches('^[A-Za-z][-+.A-Za-z0-9]*:[^\\s{}]+$')`,message="must be IODEF, STIX, JSON, SET or an XML namespace"
type PayloadType string

// AccessModel says what happens when a platform without the right subscribes.
// +kubebuilder:validation:Enum=Whitelist;Authorize
type AccessModel string

// The access models.
const (
	// Whitelist refuses it.
	Whitelist AccessModel = "Whitelist"
	// Authorize lets a platform that owns the topic decide.
	Authorize AccessModel = "Authorize"
)

// DeletionPolicy says what becomes of the data when its resource is deleted.
// +kubebuilder:validation:Enum=Retain;Delete
type DeletionPolicy string

// The deletion policies.
const (
	Retain DeletionPolicy = "Retain"
	Delete DeletionPolicy = "Delete"
)

// Rights say what a platform may do, by node ID. Neither publish nor subscribe
// implies the other.
type Rights struct {
	// Publish lists the topics that it may publish to.
	// +kubebuilder:validation:MaxItems=1000
	// +optional
	Publish []Node `json:"publish,omitempty"`

	// Subscribe lists the topics that it may subscribe to and query.
	// +kubebuilder:validation:MaxItems=1000
	// +optional
	Subscribe []Node `json:"subscribe,omitempty"`

	// Own lists the topics on which it may do both, and also approve requests,
	// retract any item and purge.
	// +kubebuilder:validation:MaxItems=1000
	// +optional
	Own []Node `json:"own,omitempty"`

	// CreateTopics lists the topics that it may create over XMPP.
	// +kubebuilder:validation:MaxItems=1000
	// +optional
	CreateTopics []Node `json:"createTopics,omitempty"`

	// ReadOnly keeps it from publishing, sending messages and changing topics,
	// whatever else allows that.
	// +optional
	ReadOnly bool `json:"readOnly,omitempty"`
}
