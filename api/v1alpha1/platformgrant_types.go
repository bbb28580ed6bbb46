package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// RevokedAnnotation revokes a PlatformGrant while it is present, whatever its
// value. Unlike spec.revoked, a GitOps sync of the manifest does not undo it.
const RevokedAnnotation = "xmppgrid.dev/revoked"

// AcceptCredentialsLabel opts a namespace in to credentials.deliverTo. Its value
// is the namespace of the PlatformGrants that may deliver there.
const AcceptCredentialsLabel = "xmppgrid.dev/accept-credentials-from" //nolint:gosec // it is a label's name

// PlatformGrant gives a platform an identity and rights in a Grid.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=xmppgrid,shortName=grant;grants
// +kubebuilder:printcolumn:name="Grid",type=string,JSONPath=`.spec.gridRef.name`
// +kubebuilder:printcolumn:name="JID",type=string,JSONPath=`.status.jid`
// +kubebuilder:printcolumn:name="Secret",type=string,JSONPath=`.status.secretName`,priority=1
// +kubebuilder:printcolumn:name="Expires",type=string,JSONPath=`.spec.expiresAt`,priority=1
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Revoked",type=string,JSONPath=`.status.conditions[?(@.type=="Revoked")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 200",message="a PlatformGrant's name has at most 200 characters, because Secrets are named after it"
type PlatformGrant struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec PlatformGrantSpec `json:"spec"`
	// +kubebuilder:default={}
	// +optional
	Status PlatformGrantStatus `json:"status,omitzero"`
}

// PlatformGrantSpec is what a PlatformGrant should be.
//
// +kubebuilder:validation:XValidation:rule="(has(self.jid) ? self.jid : '-') == (has(oldSelf.jid) ? oldSelf.jid : '-')",message="jid is immutable",fieldPath=".jid"
type PlatformGrantSpec struct {
	GridRef GridReference `json:"gridRef"`

	// JID is the platform's bare address. The default is <name>@<domain>. It may be in
	// a peer's domain, or be a peer's service to let that chain from this Grid.
	// +kubebuilder:validation:MaxLength=512
	// +kubebuilder:validation:Pattern=`^([^\x00-\x20"&'/:<>@]+@)?[^\x00-\x20"&'/:<>@]+$`
	// +optional
	JID string `json:"jid,omitempty"`

	Rights `json:",inline"`

	// Roles add the rights of the Grid's roles.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Roles []ObjectName `json:"roles,omitempty"`

	// Revoked shuts the platform out, and discards its key, subscriptions and backlog.
	// +optional
	Revoked bool `json:"revoked,omitempty"`

	// ExpiresAt revokes the grant at that time.
	// +kubebuilder:validation:XValidation:rule="self >= timestamp('1970-01-01T00:00:00Z') && self < timestamp('9999-12-31T23:59:59.999Z')",message="must be in a year from 1970 to 9999, in UTC"
	// +optional
	ExpiresAt *metav1.Time `json:"expiresAt,omitempty"`

	// +optional
	Credentials Credentials `json:"credentials,omitzero"`

	// Transmitter lets the platform POST Security Event Tokens to /topics/<node>/events.
	// +optional
	Transmitter *Transmitter `json:"transmitter,omitempty"`

	// Receiver makes the Grid POST Security Event Tokens to the platform.
	// +optional
	Receiver *Receiver `json:"receiver,omitempty"`
}

// HTTPSURL is a URL that the broker calls.
// +kubebuilder:validation:MaxLength=2048
// +kubebuilder:validation:Pattern=`^https://\S+$`
type HTTPSURL string

// Transmitter describes the tokens that a platform sends.
//
// +kubebuilder:validation:XValidation:rule="!has(self.jwks) || !has(self.jwksURL)",message="give jwks or jwksURL, not both"
type Transmitter struct {
	// Issuer is the tokens' iss.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	Issuer string `json:"issuer"`

	// Audience must be in the tokens' aud. The default is https://<domain>.
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Audience string `json:"audience,omitempty"`

	// JWKS holds the public keys that sign the tokens, as a JWK Set.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=65536
	// +optional
	JWKS string `json:"jwks,omitempty"`

	// JWKSURL is where to fetch those keys.
	// +optional
	JWKSURL HTTPSURL `json:"jwksURL,omitempty"`

	// CABundle verifies jwksURL, in PEM. The default is the public CAs.
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	CABundle string `json:"caBundle,omitempty"`

	// BearerTokenSecretRef names a token that the platform shows. With one, a
	// signature alone is not enough.
	// +optional
	BearerTokenSecretRef *SecretKeyReference `json:"bearerTokenSecretRef,omitempty"`

	// Dialect chooses the error codes. The default is RFC8935.
	// +kubebuilder:validation:Enum=RFC8935;Draft00
	// +optional
	Dialect string `json:"dialect,omitempty"`

	// EventTypes limits the events to these URIs, in which * is a wildcard. The default is all.
	// +kubebuilder:validation:MaxItems=256
	// +kubebuilder:validation:items:MaxLength=2048
	// +optional
	EventTypes []string `json:"eventTypes,omitempty"`
}

// Receiver is a durable subscription that is delivered by HTTP push.
type Receiver struct {
	URL HTTPSURL `json:"url"`

	// Topics are node IDs, without wildcards, within the grant's subscribe rights.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=256
	// +kubebuilder:validation:XValidation:rule="self.all(node, !node.contains('*'))",message="name each topic; wildcards are not allowed here"
	Topics []Node `json:"topics"`

	// Audience is the tokens' aud. The default is the URL.
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Audience string `json:"audience,omitempty"`

	// CABundle verifies the URL, in PEM. The default is the public CAs.
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	CABundle string `json:"caBundle,omitempty"`

	// BearerTokenSecretRef names a token that the Grid shows.
	// +optional
	BearerTokenSecretRef *SecretKeyReference `json:"bearerTokenSecretRef,omitempty"`

	// PassThrough forwards a token as it came, in place of re-issuing it.
	// +optional
	PassThrough bool `json:"passThrough,omitempty"`
}

// Credentials say how a platform logs in. The default is a certificate from the Grid's issuer.
//
// +kubebuilder:validation:XValidation:rule="!has(self.publicKeys) || !has(self.passwordSecretRef)",message="give publicKeys or passwordSecretRef, not both"
type Credentials struct {
	// SecretName names the Secret to mount. The default is <name>-grid.
	// +optional
	SecretName ObjectName `json:"secretName,omitempty"`

	// DeliverTo also keeps the Secret in that namespace, if it has the label
	// xmppgrid.dev/accept-credentials-from with this namespace as its value.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	// +optional
	DeliverTo string `json:"deliverTo,omitempty"`

	// KeyRevision replaces the issued key whenever it changes.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=2147483647
	// +optional
	KeyRevision int32 `json:"keyRevision,omitempty"`

	// PublicKeys lets the platform bring its own certificate for one of these keys.
	// Each is "sha256:" and the hash of the SubjectPublicKeyInfo, in hex or base64.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:Pattern=`^sha256:([0-9a-fA-F]{64}|[A-Za-z0-9+/]{43}=?)$`
	// +optional
	PublicKeys []string `json:"publicKeys,omitempty"`

	// PasswordSecretRef lets the platform log in with SCRAM.
	// +optional
	PasswordSecretRef *SecretKeyReference `json:"passwordSecretRef,omitempty"`
}

// PlatformGrantStatus is what a PlatformGrant is.
type PlatformGrantStatus struct {
	Status `json:",inline"`

	// JID is the platform's normalised address.
	// +optional
	JID string `json:"jid,omitempty"`

	// SecretName names the Secret that holds the credentials.
	// +optional
	SecretName string `json:"secretName,omitempty"`

	// PublicKey is the issued key that the brokers accept.
	// +optional
	PublicKey string `json:"publicKey,omitempty"`

	// LastRevoked is when a revocation was last confirmed.
	// +optional
	LastRevoked *metav1.Time `json:"lastRevoked,omitempty"`
}

// PlatformGrantList is a list of PlatformGrants.
//
// +kubebuilder:object:root=true
type PlatformGrantList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []PlatformGrant `json:"items"`
}
