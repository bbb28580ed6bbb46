package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Clearance clears platforms for security labels. A platform holds the union of
// its Clearances, and the Grid's default label.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=xmppgrid
// +kubebuilder:printcolumn:name="Grid",type=string,JSONPath=`.spec.gridRef.name`
// +kubebuilder:printcolumn:name="Up to",type=string,JSONPath=`.spec.upTo`
// +kubebuilder:printcolumn:name="Platforms",type=string,JSONPath=`.spec.platforms`
// +kubebuilder:printcolumn:name="Expires",type=string,JSONPath=`.spec.expiresAt`,priority=1
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type Clearance struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec ClearanceSpec `json:"spec"`
	// +kubebuilder:default={}
	// +optional
	Status ClearanceStatus `json:"status,omitzero"`
}

// ClearanceSpec is what a Clearance should be.
type ClearanceSpec struct {
	GridRef GridReference `json:"gridRef"`

	// Platforms are the names of PlatformGrants.
	// +kubebuilder:validation:MaxItems=10000
	Platforms []ObjectName `json:"platforms"`

	// UpTo clears them for this label, and for those below it that have no categories.
	// +optional
	UpTo LabelName `json:"upTo,omitempty"`

	// Labels clears them for exactly these labels.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Labels []LabelName `json:"labels,omitempty"`

	// ExpiresAt ends the Clearance at that time.
	// +kubebuilder:validation:XValidation:rule="self >= timestamp('1970-01-01T00:00:00Z') && self < timestamp('9999-12-31T23:59:59.999Z')",message="must be in a year from 1970 to 9999, in UTC"
	// +optional
	ExpiresAt *metav1.Time `json:"expiresAt,omitempty"`
}

// ClearanceStatus is what a Clearance is.
type ClearanceStatus struct {
	Status `json:",inline"`

	// Labels are those that it clears its platforms for.
	// +optional
	Labels []string `json:"labels,omitempty"`
}

// ClearanceList is a list of Clearances.
//
// +kubebuilder:object:root=true
type ClearanceList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Clearance `json:"items"`
}
