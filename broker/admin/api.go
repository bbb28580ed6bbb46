// Package admin is the API through which the operator drives a broker, and its client.
//
// Both sides know each other by a pinned public key, and not by a CA: nobody who
// can merely get a certificate from the Grid's issuer can pass as either.
package admin

import (
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// The routes of the API.
const (
	pathPolicy = "/v1/policy"
	pathState  = "/v1/state"
)

// State is what the operator puts in the resources' status.
type State struct {
	// Revision is that of the Policy in force, or zero before the first.
	Revision int64 `json:"revision"`
	// Enforced is the lowest revision that any replica of this store may be serving.
	Enforced int64 `json:"enforced"`
	// Store is the ID of the broker's store.
	Store string `json:"store"`
	// Shared is set if other replicas can use that store too.
	Shared bool `json:"shared"`
	// Leading is set on the replica that runs the receivers, the chains and the
	// delivery to peers. Only it knows their state.
	Leading bool `json:"leading"`
	// Floor is the revision of an earlier run, below which nothing is accepted.
	Floor int64 `json:"floor"`
	// Stored is false while the Policy is in force but not yet in the store.
	Stored bool `json:"stored"`
	// Durable is set if no restart can serve an older Policy: this one is stored, or
	// the older one is disowned. Without it not even a revocation can be relied on.
	Durable bool `json:"durable"`
	// Pending lists, by node, the addresses that wait for an owner's approval.
	Pending map[string][]string `json:"pending,omitempty"`
	// Excluded counts, by node, the items that keep allowedLabels from narrowing.
	Excluded map[string]int64 `json:"excluded,omitempty"`
	// Receivers says, by platform, why pushing to its receiver fails.
	Receivers map[string]string `json:"receivers,omitempty"`
	// Peers says, by domain, why a peer cannot be reached, or "" if it is connected.
	Peers map[string]string `json:"peers,omitempty"`
	// Chains holds the declared chains, by the node that repeats.
	Chains map[string][]Chain `json:"chains,omitempty"`
}

// Chain is the state of one source of a topic.
type Chain struct {
	policy.Source
	// Trouble is why nothing comes from it, or empty.
	Trouble string `json:"trouble,omitempty"`
}

// ErrStale reports that the broker has a Policy of the same or a later revision.
var ErrStale = errors.New("the broker has a later policy")

// pinned returns a check that the other side holds the key that pin returns.
func pinned(who string, pin func() (string, error)) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		wanted, err := pin()
		if err == nil && (len(state.PeerCertificates) == 0 || policy.Pin(state.PeerCertificates[0]) != wanted) {
			err = fmt.Errorf("the certificate does not hold the key of %s", who)
		}
		return err
	}
}
