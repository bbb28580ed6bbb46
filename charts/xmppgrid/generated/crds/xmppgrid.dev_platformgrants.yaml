---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: platformgrants.xmppgrid.dev
spec:
  group: xmppgrid.dev
  names:
    categories:
    - xmppgrid
    kind: PlatformGrant
    listKind: PlatformGrantList
    plural: platformgrants
    shortNames:
    - grant
    - grants
    singular: platformgrant
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.gridRef.name
      name: Grid
      type: string
    - jsonPath: .status.jid
      name: JID
      type: string
    - jsonPath: .status.secretName
      name: Secret
      priority: 1
      type: string
    - jsonPath: .spec.expiresAt
      name: Expires
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Revoked")].status
      name: Revoked
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: PlatformGrant gives a platform an identity and rights in a Grid.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: PlatformGrantSpec is what a PlatformGrant should be.
            properties:
              createTopics:
                description: CreateTopics lists the topics that it may create over
                  XMPP.
                items:
                  description: Node is a node ID. In a right, * matches any run of
                    characters.
                  maxLength: 255
                  minLength: 1
                  pattern: ^[^\x00-\x1f\x7f]*$
                  type: string
                maxItems: 1000
                type: array
              credentials:
                description: Credentials say how a platform logs in. The default is
                  a certificate from the Grid's issuer.
                properties:
                  deliverTo:
                    description: |-
                      DeliverTo also keeps the Secret in that namespace, if it has the label
                      xmppgrid.dev/accept-credentials-from with this namespace as its value.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  keyRevision:
                    description: KeyRevision replaces the issued key whenever it changes.
                    format: int32
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  passwordSecretRef:
                    description: PasswordSecretRef lets the platform log in with SCRAM.
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: ObjectName is the name of a Kubernetes object.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  publicKeys:
                    description: |-
                      PublicKeys lets the platform bring its own certificate for one of these keys.
                      Each is "sha256:" and the hash of the SubjectPublicKeyInfo, in hex or base64.
                    items:
                      pattern: ^sha256:([0-9a-fA-F]{64}|[A-Za-z0-9+/]{43}=?)$
                      type: string
                    maxItems: 16
                    minItems: 1
                    type: array
                  secretName:
                    description: SecretName names the Secret to mount. The default
                      is <name>-grid.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give publicKeys or passwordSecretRef, not both
                  rule: '!has(self.publicKeys) || !has(self.passwordSecretRef)'
              expiresAt:
                description: ExpiresAt revokes the grant at that time.
                format: date-time
                type: string
                x-kubernetes-validations:
                - message: must be in a year from 1970 to 9999, in UTC
                  rule: self >= timestamp('1970-01-01T00:00:00Z') && self < timestamp('9999-12-31T23:59:59.999Z')
              gridRef:
                description: GridReference names a Grid in the same namespace.
                properties:
                  name:
                    maxLength: 63
                    minLength: 1
                    type: string
                required:
                - name
                type: object
                x-kubernetes-validations:
                - message: gridRef is immutable
                  rule: self == oldSelf
              jid:
                description: |-
                  JID is the platform's bare address. The default is <name>@<domain>. It may be in
                  a peer's domain, or be a peer's service to let that chain from this Grid.
                maxLength: 512
                pattern: ^([^\x00-\x20"&'/:<>@]+@)?[^\x00-\x20"&'/:<>@]+$
                type: string
              own:
                description: |-
                  Own lists the topics on which it may do both, and also approve requests,
                  retract any item and purge.
                items:
                  description: Node is a node ID. In a right, * matches any run of
                    characters.
                  maxLength: 255
                  minLength: 1
                  pattern: ^[^\x00-\x1f\x7f]*$
                  type: string
                maxItems: 1000
                type: array
              publish:
                description: Publish lists the topics that it may publish to.
                items:
                  description: Node is a node ID. In a right, * matches any run of
                    characters.
                  maxLength: 255
                  minLength: 1
                  pattern: ^[^\x00-\x1f\x7f]*$
                  type: string
                maxItems: 1000
                type: array
              readOnly:
                description: |-
                  ReadOnly keeps it from publishing, sending messages and changing topics,
                  whatever else allows that.
                type: boolean
              receiver:
                description: Receiver makes the Grid POST Security Event Tokens to
                  the platform.
                properties:
                  audience:
                    description: Audience is the tokens' aud. The default is the URL.
                    maxLength: 2048
                    type: string
                  bearerTokenSecretRef:
                    description: BearerTokenSecretRef names a token that the Grid
                      shows.
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: ObjectName is the name of a Kubernetes object.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  caBundle:
                    description: CABundle verifies the URL, in PEM. The default is
                      the public CAs.
                    maxLength: 262144
                    type: string
                  passThrough:
                    description: PassThrough forwards a token as it came, in place
                      of re-issuing it.
                    type: boolean
                  topics:
                    description: Topics are node IDs, without wildcards, within the
                      grant's subscribe rights.
                    items:
                      description: Node is a node ID. In a right, * matches any run
                        of characters.
                      maxLength: 255
                      minLength: 1
                      pattern: ^[^\x00-\x1f\x7f]*$
                      type: string
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-validations:
                    - message: name each topic; wildcards are not allowed here
                      rule: self.all(node, !node.contains('*'))
                  url:
                    description: HTTPSURL is a URL that the broker calls.
                    maxLength: 2048
                    pattern: ^https://\S+$
                    type: string
                required:
                - topics
                - url
                type: object
              revoked:
                description: Revoked shuts the platform out, and discards its key,
                  subscriptions and backlog.
                type: boolean
              roles:
                description: Roles add the rights of the Grid's roles.
                items:
                  description: ObjectName is the name of a Kubernetes object.
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 256
                type: array
              subscribe:
                description: Subscribe lists the topics that it may subscribe to and
                  query.
                items:
                  description: Node is a node ID. In a right, * matches any run of
                    characters.
                  maxLength: 255
                  minLength: 1
                  pattern: ^[^\x00-\x1f\x7f]*$
                  type: string
                maxItems: 1000
                type: array
              transmitter:
                description: Transmitter lets the platform POST Security Event Tokens
                  to /topics/<node>/events.
                properties:
                  audience:
                    description: Audience must be in the tokens' aud. The default
                      is https://<domain>.
                    maxLength: 2048
                    type: string
                  bearerTokenSecretRef:
                    description: |-
                      BearerTokenSecretRef names a token that the platform shows. With one, a
                      signature alone is not enough.
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: ObjectName is the name of a Kubernetes object.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  caBundle:
                    description: CABundle verifies jwksURL, in PEM. The default is
                      the public CAs.
                    maxLength: 262144
                    type: string
                  dialect:
                    description: Dialect chooses the error codes. The default is RFC8935.
                    enum:
                    - RFC8935
                    - Draft00
                    type: string
                  eventTypes:
                    description: EventTypes limits the events to these URIs, in which
                      * is a wildcard. The default is all.
                    items:
                      maxLength: 2048
                      type: string
                    maxItems: 256
                    type: array
                  issuer:
                    description: Issuer is the tokens' iss.
                    maxLength: 2048
                    minLength: 1
                    type: string
                  jwks:
                    description: JWKS holds the public keys that sign the tokens,
                      as a JWK Set.
                    maxLength: 65536
                    minLength: 1
                    type: string
                  jwksURL:
                    description: JWKSURL is where to fetch those keys.
                    maxLength: 2048
                    pattern: ^https://\S+$
                    type: string
                required:
                - issuer
                type: object
                x-kubernetes-validations:
                - message: give jwks or jwksURL, not both
                  rule: '!has(self.jwks) || !has(self.jwksURL)'
            required:
            - gridRef
            type: object
            x-kubernetes-validations:
            - fieldPath: .jid
              message: jid is immutable
              rule: '(has(self.jid) ? self.jid : ''-'') == (has(oldSelf.jid) ? oldSelf.jid
                : ''-'')'
          status:
            default: {}
            description: PlatformGrantStatus is what a PlatformGrant is.
            properties:
              conditions:
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              jid:
                description: JID is the platform's normalised address.
                type: string
              lastRevoked:
                description: LastRevoked is when a revocation was last confirmed.
                format: date-time
                type: string
              observedGeneration:
                default: -1
                description: |-
                  ObservedGeneration is the generation that the conditions are about. It is -1
                  until the operator has seen the resource, so that nothing takes it for healthy.
                format: int64
                type: integer
              publicKey:
                description: PublicKey is the issued key that the brokers accept.
                type: string
              secretName:
                description: SecretName names the Secret that holds the credentials.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a PlatformGrant's name has at most 200 characters, because Secrets
            are named after it
          rule: size(self.metadata.name) <= 200
    served: true
    storage: true
    subresources:
      status: {}
