package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Topic is a stream of items that Providers publish and Consumers subscribe to.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=xmppgrid
// +kubebuilder:printcolumn:name="Grid",type=string,JSONPath=`.spec.gridRef.name`
// +kubebuilder:printcolumn:name="Node",type=string,JSONPath=`.status.node`
// +kubebuilder:printcolumn:name="Type",type=string,JSONPath=`.spec.payloadType`
// +kubebuilder:printcolumn:name="Label",type=string,JSONPath=`.spec.label`,priority=1
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="(has(self.spec.node) ? self.spec.node : self.metadata.name) == (has(oldSelf.spec.node) ? oldSelf.spec.node : self.metadata.name)",message="node is immutable",fieldPath=".spec.node"
type Topic struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec TopicSpec `json:"spec"`
	// +kubebuilder:default={}
	// +optional
	Status TopicStatus `json:"status,omitzero"`
}

// TopicSpec is what a Topic should be.
//
// +kubebuilder:validation:XValidation:rule="!has(self.defaultLabel) || !has(self.allowedLabels) || size(self.allowedLabels) == 0 || self.defaultLabel in self.allowedLabels",message="defaultLabel must be one of allowedLabels",fieldPath=".defaultLabel"
type TopicSpec struct {
	GridRef     GridReference `json:"gridRef"`
	PayloadType PayloadType   `json:"payloadType"`

	// Node is the topic's ID in XMPP. The default is the resource's name.
	// +optional
	Node Node `json:"node,omitempty"`

	// +kubebuilder:validation:MaxLength=255
	// +optional
	Title string `json:"title,omitempty"`

	// +kubebuilder:validation:MaxLength=1024
	// +optional
	Description string `json:"description,omitempty"`

	// +kubebuilder:default=Whitelist
	// +optional
	AccessModel AccessModel `json:"accessModel,omitempty"`

	// PersistItems keeps items for queries. Offline subscribers get them either way.
	// +kubebuilder:default=true
	// +optional
	PersistItems *bool `json:"persistItems,omitempty"`

	// MaxItems bounds what a query returns. It never costs a subscriber an event.
	// +kubebuilder:default=10000
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=10000000
	// +optional
	MaxItems int32 `json:"maxItems,omitempty"`

	// ItemExpiry is the age at which an item leaves query results. The default is never.
	// +optional
	ItemExpiry Duration `json:"itemExpiry,omitempty"`

	// Retention bounds how long an event waits for a subscriber.
	// +kubebuilder:default="7d"
	// +optional
	Retention Duration `json:"retention,omitempty"`

	// +kubebuilder:default=Never
	// +optional
	SendLastPublishedItem SendLastPublishedItem `json:"sendLastPublishedItem,omitempty"`

	// DeletionPolicy says whether deleting the Topic erases its items and subscriptions.
	// +kubebuilder:default=Retain
	// +optional
	DeletionPolicy DeletionPolicy `json:"deletionPolicy,omitempty"`

	// Label hides the topic from platforms that are not cleared for it.
	// +optional
	Label LabelName `json:"label,omitempty"`

	// AllowedLabels are the labels that items may have. The default is all.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	AllowedLabels []LabelName `json:"allowedLabels,omitempty"`

	// DefaultLabel is given to unlabelled items. The default is the Grid's.
	// +optional
	DefaultLabel LabelName `json:"defaultLabel,omitempty"`

	// LabelFromPayload honours the TLP marking inside IODEF and STIX.
	// +optional
	LabelFromPayload bool `json:"labelFromPayload,omitempty"`

	// PurgeExcludedItems allows narrowing allowedLabels past stored items, and erases those.
	// +optional
	PurgeExcludedItems bool `json:"purgeExcludedItems,omitempty"`

	// ChainFrom lists topics whose items this one repeats (XEP-0253). Whoever can
	// read this topic then reads those, as far as their labels allow.
	// +kubebuilder:validation:MaxItems=64
	// +optional
	ChainFrom []Source `json:"chainFrom,omitempty"`
}

// Source is a topic in this Grid or at a peer.
type Source struct {
	// Service is where it lives, such as broker.<peer's domain>. The default is this Grid's.
	// +optional
	Service Domain `json:"service,omitempty"`
	Node    Node   `json:"node"`
}

// ChainStatus is the state of one source.
type ChainStatus struct {
	Service    string `json:"service"`
	Node       string `json:"node"`
	Subscribed bool   `json:"subscribed"`
	// Message says why it is not subscribed.
	// +optional
	Message string `json:"message,omitempty"`
}

// SendLastPublishedItem says when a subscriber gets the item from before it subscribed.
// +kubebuilder:validation:Enum=Never;OnSubscribe
type SendLastPublishedItem string

// The values of SendLastPublishedItem.
const (
	Never       SendLastPublishedItem = "Never"
	OnSubscribe SendLastPublishedItem = "OnSubscribe"
)

// TopicStatus is what a Topic is.
type TopicStatus struct {
	Status `json:",inline"`

	// Node is the topic's ID in XMPP, once the broker has served it for this Topic.
	// Until then deleting the Topic erases nothing.
	// +optional
	Node string `json:"node,omitempty"`

	// PendingSubscriptions lists up to 100 addresses that wait for an owner's approval.
	// +optional
	PendingSubscriptions []string `json:"pendingSubscriptions,omitempty"`

	// +optional
	Chains []ChainStatus `json:"chains,omitempty"`
}

// TopicList is a list of Topics.
//
// +kubebuilder:object:root=true
type TopicList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Topic `json:"items"`
}
