// Package v1alpha1 holds the resources of the xmppgrid.dev API group.
//
// +kubebuilder:object:generate=true
// +groupName=xmppgrid.dev
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion identifies the API.
var GroupVersion = schema.GroupVersion{Group: "xmppgrid.dev", Version: "v1alpha1"}

// AddToScheme registers the resources.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&Grid{}, &GridList{}, &Topic{}, &TopicList{},
		&PlatformGrant{}, &PlatformGrantList{}, &Clearance{}, &ClearanceList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
