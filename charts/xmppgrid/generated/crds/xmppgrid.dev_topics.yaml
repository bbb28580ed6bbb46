---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: topics.xmppgrid.dev
spec:
  group: xmppgrid.dev
  names:
    categories:
    - xmppgrid
    kind: Topic
    listKind: TopicList
    plural: topics
    singular: topic
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.gridRef.name
      name: Grid
      type: string
    - jsonPath: .status.node
      name: Node
      type: string
    - jsonPath: .spec.payloadType
      name: Type
      type: string
    - jsonPath: .spec.label
      name: Label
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
        description: Topic is a stream of items that Providers publish and Consumers
          subscribe to.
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
            description: TopicSpec is what a Topic should be.
            properties:
              accessModel:
                default: Whitelist
                description: AccessModel says what happens when a platform without
                  the right subscribes.
                enum:
                - Whitelist
                - Authorize
                type: string
              allowedLabels:
                description: AllowedLabels are the labels that items may have. The
                  default is all.
                items:
                  description: LabelName is the name of a label in the Grid's security
                    policy.
                  maxLength: 64
                  minLength: 1
                  pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                  type: string
                maxItems: 256
                type: array
              chainFrom:
                description: |-
                  ChainFrom lists topics whose items this one repeats (XEP-0253). Whoever can
                  read this topic then reads those, as far as their labels allow.
                items:
                  description: Source is a topic in this Grid or at a peer.
                  properties:
                    node:
                      description: Node is a node ID. In a right, * matches any run
                        of characters.
                      maxLength: 255
                      minLength: 1
                      pattern: ^[^\x00-\x1f\x7f]*$
                      type: string
                    service:
                      description: Service is where it lives, such as broker.<peer's
                        domain>. The default is this Grid's.
                      maxLength: 246
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$
                      type: string
                  required:
                  - node
                  type: object
                maxItems: 64
                type: array
              defaultLabel:
                description: DefaultLabel is given to unlabelled items. The default
                  is the Grid's.
                maxLength: 64
                minLength: 1
                pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                type: string
              deletionPolicy:
                default: Retain
                description: DeletionPolicy says whether deleting the Topic erases
                  its items and subscriptions.
                enum:
                - Retain
                - Delete
                type: string
              description:
                maxLength: 1024
                type: string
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
              itemExpiry:
                description: ItemExpiry is the age at which an item leaves query results.
                  The default is never.
                maxLength: 32
                minLength: 2
                pattern: ^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,7}m)?([0-9]{1,9}s)?$
                type: string
                x-kubernetes-validations:
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              label:
                description: Label hides the topic from platforms that are not cleared
                  for it.
                maxLength: 64
                minLength: 1
                pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                type: string
              labelFromPayload:
                description: LabelFromPayload honours the TLP marking inside IODEF
                  and STIX.
                type: boolean
              maxItems:
                default: 10000
                description: MaxItems bounds what a query returns. It never costs
                  a subscriber an event.
                format: int32
                maximum: 10000000
                minimum: 1
                type: integer
              node:
                description: Node is the topic's ID in XMPP. The default is the resource's
                  name.
                maxLength: 255
                minLength: 1
                pattern: ^[^\x00-\x1f\x7f]*$
                type: string
              payloadType:
                description: PayloadType is IODEF, STIX, JSON, SET, or the XML namespace
                  of the payloads' root element.
                maxLength: 255
                type: string
                x-kubernetes-validations:
                - message: must be IODEF, STIX, JSON, SET or an XML namespace
                  rule: self in ['IODEF', 'STIX', 'JSON', 'SET'] || self.matches('^[A-Za-z][-+.A-Za-z0-9]*:[^\\s{}]+$')
              persistItems:
                default: true
                description: PersistItems keeps items for queries. Offline subscribers
                  get them either way.
                type: boolean
              purgeExcludedItems:
                description: PurgeExcludedItems allows narrowing allowedLabels past
                  stored items, and erases those.
                type: boolean
              retention:
                default: 7d
                description: Retention bounds how long an event waits for a subscriber.
                maxLength: 32
                minLength: 2
                pattern: ^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,7}m)?([0-9]{1,9}s)?$
                type: string
                x-kubernetes-validations:
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              sendLastPublishedItem:
                default: Never
                description: SendLastPublishedItem says when a subscriber gets the
                  item from before it subscribed.
                enum:
                - Never
                - OnSubscribe
                type: string
              title:
                maxLength: 255
                type: string
            required:
            - gridRef
            - payloadType
            type: object
            x-kubernetes-validations:
            - fieldPath: .defaultLabel
              message: defaultLabel must be one of allowedLabels
              rule: '!has(self.defaultLabel) || !has(self.allowedLabels) || size(self.allowedLabels)
                == 0 || self.defaultLabel in self.allowedLabels'
          status:
            default: {}
            description: TopicStatus is what a Topic is.
            properties:
              chains:
                items:
                  description: ChainStatus is the state of one source.
                  properties:
                    message:
                      description: Message says why it is not subscribed.
                      type: string
                    node:
                      type: string
                    service:
                      type: string
                    subscribed:
                      type: boolean
                  required:
                  - node
                  - service
                  - subscribed
                  type: object
                type: array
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
              node:
                description: |-
                  Node is the topic's ID in XMPP, once the broker has served it for this Topic.
                  Until then deleting the Topic erases nothing.
                type: string
              observedGeneration:
                default: -1
                description: |-
                  ObservedGeneration is the generation that the conditions are about. It is -1
                  until the operator has seen the resource, so that nothing takes it for healthy.
                format: int64
                type: integer
              pendingSubscriptions:
                description: PendingSubscriptions lists up to 100 addresses that wait
                  for an owner's approval.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .spec.node
          message: node is immutable
          rule: '(has(self.spec.node) ? self.spec.node : self.metadata.name) == (has(oldSelf.spec.node)
            ? oldSelf.spec.node : self.metadata.name)'
    served: true
    storage: true
    subresources:
      status: {}
