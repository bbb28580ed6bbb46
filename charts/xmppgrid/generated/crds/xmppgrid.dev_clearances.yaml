---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: clearances.xmppgrid.dev
spec:
  group: xmppgrid.dev
  names:
    categories:
    - xmppgrid
    kind: Clearance
    listKind: ClearanceList
    plural: clearances
    singular: clearance
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.gridRef.name
      name: Grid
      type: string
    - jsonPath: .spec.upTo
      name: Up to
      type: string
    - jsonPath: .spec.platforms
      name: Platforms
      type: string
    - jsonPath: .spec.expiresAt
      name: Expires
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
        description: |-
          Clearance clears platforms for security labels. A platform holds the union of
          its Clearances, and the Grid's default label.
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
            description: ClearanceSpec is what a Clearance should be.
            properties:
              expiresAt:
                description: ExpiresAt ends the Clearance at that time.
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
              labels:
                description: Labels clears them for exactly these labels.
                items:
                  description: LabelName is the name of a label in the Grid's security
                    policy.
                  maxLength: 64
                  minLength: 1
                  pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                  type: string
                maxItems: 256
                type: array
              platforms:
                description: Platforms are the names of PlatformGrants.
                items:
                  description: ObjectName is the name of a Kubernetes object.
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 10000
                type: array
              upTo:
                description: UpTo clears them for this label, and for those below
                  it that have no categories.
                maxLength: 64
                minLength: 1
                pattern: ^[^\x00-\x20|]([^\x00-\x1f|]*[^\x00-\x20|])?$
                type: string
            required:
            - gridRef
            - platforms
            type: object
          status:
            default: {}
            description: ClearanceStatus is what a Clearance is.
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
              labels:
                description: Labels are those that it clears its platforms for.
                items:
                  type: string
                type: array
              observedGeneration:
                default: -1
                description: |-
                  ObservedGeneration is the generation that the conditions are about. It is -1
                  until the operator has seen the resource, so that nothing takes it for healthy.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
