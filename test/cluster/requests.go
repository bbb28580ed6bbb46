package cluster

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"

	"sigs.k8s.io/controller-runtime/pkg/envtest"
)

const auditPolicy = `{"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"],
  "rules": [{"level": "Metadata", "users": ["` + OperatorUser + `"]}]}`

func (c *Cluster) logRequests(server *envtest.APIServer) error {
	policy := filepath.Join(c.Dir, "audit-policy.json")
	server.Configure().Set("audit-policy-file", policy).Set("audit-log-path", filepath.Join(c.Dir, "requests.log")).Set("audit-log-maxsize", "4000")
	return os.WriteFile(policy, []byte(auditPolicy), 0o600)
}

// Request is a request that the operator has made.
type Request struct {
	Verb, RequestURI string
	ObjectRef        struct{ Resource, Subresource, Namespace, Name string }
	Annotations      map[string]string
}

// Writes reports whether the request could change something other than the leader's lease.
func (r Request) Writes() bool {
	return r.Verb != "get" && r.Verb != "list" && r.Verb != "watch" && r.ObjectRef.Resource != "leases"
}

// OperatorRequests returns all that the API server has had from the operator.
func (c *Cluster) OperatorRequests() ([]Request, error) {
	data, err := os.ReadFile(filepath.Join(c.Dir, "requests.log"))
	var requests []Request
	for line := range bytes.Lines(data) {
		var r Request
		if json.Unmarshal(line, &r) == nil { // the last line may be half written
			requests = append(requests, r)
		}
	}
	return requests, err
}
