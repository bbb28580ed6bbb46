---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: grids.xmppgrid.dev
spec:
  group: xmppgrid.dev
  names:
    categories:
    - xmppgrid
    kind: Grid
    listKind: GridList
    plural: grids
    singular: grid
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.domain
      name: Domain
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      priority: 1
      type: integer
    - jsonPath: .status.address
      name: Address
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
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
        description: Grid is an XMPP-Grid Controller and Broker (RFC 8600) for one
          domain.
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
            description: GridSpec is what a Grid should be.
            properties:
              domain:
                description: Domain is the XMPP domain. Topics live at broker.<domain>.
                maxLength: 246
                pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$
                type: string
                x-kubernetes-validations:
                - message: domain is immutable
                  rule: self == oldSelf
              image:
                description: Image runs the brokers. The default is the operator's
                  own.
                maxLength: 1024
                pattern: ^\S*$
                type: string
              limits:
                description: Limits bound what one platform can ask of a broker.
                properties:
                  connectionsPerPlatform:
                    description: ConnectionsPerPlatform is 16 by default.
                    format: int32
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  maxStanzaSize:
                    anyOf:
                    - type: integer
                    - type: string
                    description: MaxStanzaSize bounds a stanza or an HTTP body. The
                      default is 1Mi.
                    maxLength: 32
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 10000 bytes to 16Mi
                      rule: 'type(self) == int ? self >= 10000 && self <= 16777216
                        : !quantity(self).isLessThan(quantity(''10000'')) && !quantity(self).isGreaterThan(quantity(''16Mi''))'
                  pageSize:
                    description: PageSize bounds the results of one reply. The default
                      is 500.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                  publishRate:
                    description: PublishRate bounds a platform's items and messages
                      per second. The default is 10000.
                    format: int32
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  topicsPerPlatform:
                    description: TopicsPerPlatform bounds the topics that a platform
                      may create. The default is 1000.
                    format: int32
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                type: object
              peers:
                description: Peers are the only other servers that the Grid talks
                  to.
                items:
                  description: Peer is another organisation's grid or XMPP server.
                  properties:
                    address:
                      description: Address is its host:port. The default is to look
                        it up in DNS SRV.
                      maxLength: 260
                      pattern: ^([-.A-Za-z0-9]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$
                      type: string
                    caBundle:
                      description: CABundle holds, in PEM, the CAs that are trusted
                        for this peer only.
                      maxLength: 262144
                      minLength: 1
                      type: string
                    domain:
                      description: Domain is the peer's. It also speaks for broker.<domain>.
                      maxLength: 246
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$
                      type: string
                    labels:
                      description: Labels are all that may cross, either way. The
                        default is the default label.
                      items:
                        description: LabelName is the name of a label in the Grid's
                          security policy.
                        maxLength: 64
                        minLength: 1
                        pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                        type: string
                      maxItems: 256
                      type: array
                  required:
                  - caBundle
                  - domain
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - domain
                x-kubernetes-list-type: map
              pod:
                description: Pod configures the broker's pods.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    type: object
                  imagePullSecrets:
                    items:
                      description: ObjectReference names an object in the same namespace.
                      properties:
                        name:
                          description: ObjectName is the name of a Kubernetes object.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  nodeSelector:
                    additionalProperties:
                      type: string
                    type: object
                  priorityClassName:
                    description: ObjectName is the name of a Kubernetes object.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  resources:
                    description: Resources are those of the broker's container.
                    properties:
                      limits:
                        description: ResourceList holds an amount of each resource.
                        properties:
                          cpu:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                          ephemeral-storage:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                          memory:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                        type: object
                      requests:
                        description: ResourceList holds an amount of each resource.
                        properties:
                          cpu:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                          ephemeral-storage:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                          memory:
                            allOf:
                            - pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            - pattern: ^[0-9.]+([a-zA-Z]*|[eE][-+]?[0-9]{1,2})$
                            anyOf:
                            - type: integer
                            - type: string
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity, such as 500m or 1Gi
                              rule: 'type(self) == int ? self >= 0 : isQuantity(self)'
                        type: object
                    type: object
                  tolerations:
                    items:
                      description: |-
                        The pod this Toleration is attached to tolerates any taint that matches
                        the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: |-
                            Effect indicates the taint effect to match. Empty means match all taint effects.
                            When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: |-
                            Key is the taint key that the toleration applies to. Empty means match all taint keys.
                            If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: |-
                            Operator represents a key's relationship to the value.
                            Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                            Exists is equivalent to wildcard for value, so that a pod can
                            tolerate all taints of a particular category.
                            Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                          type: string
                        tolerationSeconds:
                          description: |-
                            TolerationSeconds represents the period of time the toleration (which must be
                            of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                            it is not set, which means tolerate the taint forever (do not evict). Zero and
                            negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: |-
                            Value is the taint value the toleration matches to.
                            If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                type: object
              replicas:
                default: 1
                description: Replicas is the number of brokers. More than one needs
                  storage.postgres.
                format: int32
                maximum: 64
                minimum: 1
                type: integer
              roles:
                description: Roles are rights that several PlatformGrants can share
                  (RFC 8600 section 8.3.2).
                items:
                  description: Role is a named set of rights.
                  properties:
                    createTopics:
                      description: CreateTopics lists the topics that it may create
                        over XMPP.
                      items:
                        description: Node is a node ID. In a right, * matches any
                          run of characters.
                        maxLength: 255
                        minLength: 1
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      maxItems: 1000
                      type: array
                    name:
                      description: ObjectName is the name of a Kubernetes object.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    own:
                      description: |-
                        Own lists the topics on which it may do both, and also approve requests,
                        retract any item and purge.
                      items:
                        description: Node is a node ID. In a right, * matches any
                          run of characters.
                        maxLength: 255
                        minLength: 1
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      maxItems: 1000
                      type: array
                    publish:
                      description: Publish lists the topics that it may publish to.
                      items:
                        description: Node is a node ID. In a right, * matches any
                          run of characters.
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
                    subscribe:
                      description: Subscribe lists the topics that it may subscribe
                        to and query.
                      items:
                        description: Node is a node ID. In a right, * matches any
                          run of characters.
                        maxLength: 255
                        minLength: 1
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      maxItems: 1000
                      type: array
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              securityPolicy:
                description: SecurityPolicy is the catalog of labels. The default
                  is TLP 2.0.
                properties:
                  defaultLabel:
                    description: DefaultLabel is given to unlabelled items. Every
                      platform is cleared for it.
                    maxLength: 64
                    minLength: 1
                    pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                    type: string
                  id:
                    description: ID is the policy's object identifier in ESS labels.
                    maxLength: 255
                    pattern: ^([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*$
                    type: string
                  labels:
                    items:
                      description: |-
                        Label is a security label. What identifies it is the policy, its classification
                        and its categories, so it can be renamed.
                      properties:
                        background:
                          description: Background is the HTML colour behind the display
                            marking.
                          pattern: ^([a-z]{3,20}|#[0-9a-fA-F]{6})$
                          type: string
                        classification:
                          description: 'Classification orders the labels: a higher
                            one is more sensitive.'
                          format: int32
                          maximum: 256
                          minimum: 0
                          type: integer
                        ess:
                          description: ESS is a whole label (RFC 2634) as base64 DER,
                            for one that has categories.
                          maxLength: 2048
                          minLength: 1
                          type: string
                        foreground:
                          description: Foreground is the HTML colour of the display
                            marking's text.
                          pattern: ^([a-z]{3,20}|#[0-9a-fA-F]{6})$
                          type: string
                        name:
                          description: LabelName is the name of a label in the Grid's
                            security policy.
                          maxLength: 64
                          minLength: 1
                          pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                          type: string
                      required:
                      - name
                      type: object
                      x-kubernetes-validations:
                      - message: give either classification or ess
                        rule: has(self.classification) != has(self.ess)
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                required:
                - defaultLabel
                - id
                - labels
                type: object
                x-kubernetes-validations:
                - fieldPath: .defaultLabel
                  message: defaultLabel must be one of the labels
                  rule: self.labels.exists(l, l.name == self.defaultLabel)
              service:
                description: Service configures the Service through which platforms
                  connect.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    type: object
                  type:
                    description: Type is ClusterIP by default.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              storage:
                description: Storage is where a Grid keeps its data.
                properties:
                  postgres:
                    description: |-
                      Postgres keeps it in a database, which several replicas can share. Deleting
                      the Grid never erases that.
                    properties:
                      secretRef:
                        description: SecretRef holds its URI, as the "uri" key of
                          CloudNativePG's Secrets does.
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
                    required:
                    - secretRef
                    type: object
                  volume:
                    description: Volume keeps it in SQLite on a PersistentVolume.
                    properties:
                      deletionPolicy:
                        description: |-
                          DeletionPolicy says whether the claim and the Grid's own CA go with the Grid.
                          The default is Retain.
                        enum:
                        - Retain
                        - Delete
                        type: string
                      size:
                        anyOf:
                        - type: integer
                        - type: string
                        description: Size can grow, if the storage class allows that.
                          The default is 10Gi.
                        maxLength: 32
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be at least 16Mi
                          rule: 'type(self) == int ? self >= 16777216 : !quantity(self).isLessThan(quantity(''16Mi''))'
                      storageClassName:
                        maxLength: 253
                        type: string
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give volume or postgres, not both
                  rule: '!has(self.volume) || !has(self.postgres)'
              suspend:
                description: Suspend makes the operator leave the workload alone.
                  Access changes still apply.
                type: boolean
              tls:
                description: TLS configures the certificates of the broker and the
                  platforms.
                properties:
                  clientCABundle:
                    description: ClientCABundle holds more CAs in PEM, for platforms
                      that bring a certificate.
                    maxLength: 262144
                    type: string
                  dnsNames:
                    description: DNSNames are added to the broker's certificate.
                    items:
                      maxLength: 253
                      pattern: ^(\*\.)?[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    maxItems: 32
                    type: array
                  issuerRef:
                    description: IssuerRef names the cert-manager issuer. The default
                      is a CA made for this Grid.
                    properties:
                      group:
                        description: Group is cert-manager.io by default.
                        maxLength: 253
                        type: string
                      kind:
                        description: Kind is Issuer by default.
                        maxLength: 63
                        type: string
                      name:
                        description: ObjectName is the name of a Kubernetes object.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                type: object
              tokens:
                description: Tokens configures the Security Event Tokens that a Grid
                  issues.
                properties:
                  keyRevision:
                    description: |-
                      KeyRevision replaces the signing and decryption keys when it rises. The
                      keys from before are served alongside for 24 hours.
                    format: int32
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                type: object
              topicDefaults:
                description: TopicDefaults apply to topics that are created over XMPP.
                properties:
                  accessModel:
                    description: AccessModel is Whitelist by default.
                    enum:
                    - Whitelist
                    - Authorize
                    type: string
                  payloadType:
                    description: PayloadType is IODEF by default.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be IODEF, STIX, JSON, SET or an XML namespace
                      rule: self in ['IODEF', 'STIX', 'JSON', 'SET'] || self.matches('^[A-Za-z][-+.A-Za-z0-9]*:[^\\s{}]+$')
                type: object
            required:
            - domain
            type: object
            x-kubernetes-validations:
            - fieldPath: .replicas
              message: more than one replica needs storage.postgres
              rule: self.replicas == 1 || has(self.storage) && has(self.storage.postgres)
            - message: storage.volume.storageClassName is immutable
              rule: 'has(self.storage) && has(self.storage.postgres) || has(oldSelf.storage)
                && has(oldSelf.storage.postgres) || (has(self.storage) && has(self.storage.volume)
                && has(self.storage.volume.storageClassName) ? self.storage.volume.storageClassName
                : ''-'') == (has(oldSelf.storage) && has(oldSelf.storage.volume) &&
                has(oldSelf.storage.volume.storageClassName) ? oldSelf.storage.volume.storageClassName
                : ''-'')'
            - message: storage.volume.size cannot shrink
              rule: 'has(self.storage) && has(self.storage.postgres) || has(oldSelf.storage)
                && has(oldSelf.storage.postgres) || !(has(self.storage) && has(self.storage.volume)
                && has(self.storage.volume.size) ? (type(self.storage.volume.size)
                == int ? quantity(''0'').add(int(self.storage.volume.size)) : quantity(self.storage.volume.size))
                : quantity(''10Gi'')).isLessThan((has(oldSelf.storage) && has(oldSelf.storage.volume)
                && has(oldSelf.storage.volume.size) ? (type(oldSelf.storage.volume.size)
                == int ? quantity(''0'').add(int(oldSelf.storage.volume.size)) : quantity(oldSelf.storage.volume.size))
                : quantity(''10Gi'')))'
          status:
            default: {}
            description: GridStatus is what a Grid is.
            properties:
              address:
                description: Address is where platforms in the cluster connect.
                type: string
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
              observedGeneration:
                default: -1
                description: |-
                  ObservedGeneration is the generation that the conditions are about. It is -1
                  until the operator has seen the resource, so that nothing takes it for healthy.
                format: int64
                type: integer
              peers:
                items:
                  description: PeerStatus is the state of the link to a peer.
                  properties:
                    connected:
                      type: boolean
                    domain:
                      type: string
                    message:
                      description: Message says why it is not connected.
                      type: string
                  required:
                  - connected
                  - domain
                  type: object
                type: array
              securityPolicy:
                description: |-
                  SecurityPolicy is the last valid spec.securityPolicy. It stays in force while
                  that is faulty.
                properties:
                  defaultLabel:
                    description: DefaultLabel is given to unlabelled items. Every
                      platform is cleared for it.
                    maxLength: 64
                    minLength: 1
                    pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                    type: string
                  id:
                    description: ID is the policy's object identifier in ESS labels.
                    maxLength: 255
                    pattern: ^([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*$
                    type: string
                  labels:
                    items:
                      description: |-
                        Label is a security label. What identifies it is the policy, its classification
                        and its categories, so it can be renamed.
                      properties:
                        background:
                          description: Background is the HTML colour behind the display
                            marking.
                          pattern: ^([a-z]{3,20}|#[0-9a-fA-F]{6})$
                          type: string
                        classification:
                          description: 'Classification orders the labels: a higher
                            one is more sensitive.'
                          format: int32
                          maximum: 256
                          minimum: 0
                          type: integer
                        ess:
                          description: ESS is a whole label (RFC 2634) as base64 DER,
                            for one that has categories.
                          maxLength: 2048
                          minLength: 1
                          type: string
                        foreground:
                          description: Foreground is the HTML colour of the display
                            marking's text.
                          pattern: ^([a-z]{3,20}|#[0-9a-fA-F]{6})$
                          type: string
                        name:
                          description: LabelName is the name of a label in the Grid's
                            security policy.
                          maxLength: 64
                          minLength: 1
                          pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                          type: string
                      required:
                      - name
                      type: object
                      x-kubernetes-validations:
                      - message: give either classification or ess
                        rule: has(self.classification) != has(self.ess)
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                required:
                - defaultLabel
                - id
                - labels
                type: object
                x-kubernetes-validations:
                - fieldPath: .defaultLabel
                  message: defaultLabel must be one of the labels
                  rule: self.labels.exists(l, l.name == self.defaultLabel)
              service:
                description: Service is the XMPP address of the topics.
                type: string
              store:
                description: |-
                  Store is the ID of the store that holds the Grid's data, from the moment a
                  broker has first served it.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a Grid's name starts with a letter and has at most 40 letters,
            digits and hyphens, because Services are named after it
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
