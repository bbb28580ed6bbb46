// Package policy holds the Policy that the operator compiles for a broker, and
// makes every allow-or-deny decision from it. It does no I/O.
package policy

import (
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
)

// Policy is everything that a broker is told about its Grid. Its JSON form is
// sent by the operator and kept in the store.
//
// What a Policy leaves out is closed but kept. Only Platform.Revoked and Erase
// destroy anything.
type Policy struct {
	// Revision orders Policies. A broker never goes back to a lower one.
	Revision int64 `json:"revision"`
	// Grid tells this Grid from an earlier one of the same name.
	Grid   string `json:"grid"`
	Domain string `json:"domain"`
	// Store is the ID of the store that holds the Grid's data, once it has one. A
	// broker with another serves nobody, so that it does not silently start empty.
	Store string `json:"store,omitempty"`

	Limits        Limits       `json:"limits"`
	Labels        label.Policy `json:"labels"`
	TopicDefaults TopicConfig  `json:"topicDefaults"`
	// ClientCAs is the PEM bundle that platforms' certificates must chain to.
	ClientCAs string `json:"clientCAs,omitempty"`
	// TokenKeyRevision replaces the keys for Security Event Tokens when it rises.
	TokenKeyRevision int32 `json:"tokenKeyRevision,omitempty"`

	Peers      []Peer      `json:"peers,omitempty"`
	Topics     []Topic     `json:"topics,omitempty"`
	Erase      []string    `json:"erase,omitempty"`
	Platforms  []Platform  `json:"platforms,omitempty"`
	Clearances []Clearance `json:"clearances,omitempty"`
}

// MaxSize bounds the JSON of a Policy. Half of it has room for about 500,000 platforms.
const MaxSize = 256 << 20

// Decode reads a Policy. It refuses a field that this release does not know, since
// that could be one that restricts access.
func Decode(r io.Reader) (*Policy, error) {
	decoder, p := json.NewDecoder(r), new(Policy)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(p); err != nil {
		return nil, fmt.Errorf("the broker cannot read the policy; is it older than the operator? %w", err)
	}
	return p, nil
}

// ServiceOf returns the address at which a domain's topics live.
func ServiceOf(domain string) string { return "broker." + domain }

// Limits are the bounds that a Grid can set.
type Limits struct {
	MaxStanzaSize          int `json:"maxStanzaSize"`
	PublishRate            int `json:"publishRate"`
	ConnectionsPerPlatform int `json:"connectionsPerPlatform"`
	TopicsPerPlatform      int `json:"topicsPerPlatform"`
	PageSize               int `json:"pageSize"`
}

// DefaultLimits returns the limits of a Grid that sets none.
func DefaultLimits() Limits {
	return Limits{MaxStanzaSize: 1 << 20, PublishRate: 10_000, ConnectionsPerPlatform: 16, TopicsPerPlatform: 1000, PageSize: 500}
}

// AccessModel says what happens when a platform without the right subscribes.
type AccessModel string

// The two access models that RFC 8600 §8.3.4 recommends.
const (
	Whitelist AccessModel = "whitelist"
	Authorize AccessModel = "authorize"
)

// MaxItemsLimit is the highest value of TopicConfig.MaxItems.
const MaxItemsLimit = 10_000_000

// TopicConfig is a node configuration.
type TopicConfig struct {
	Title           string        `json:"title,omitempty"`
	Description     string        `json:"description,omitempty"`
	PayloadType     payload.Type  `json:"payloadType"`
	AccessModel     AccessModel   `json:"accessModel"`
	PersistItems    bool          `json:"persistItems,omitempty"`
	DeliverPayloads bool          `json:"deliverPayloads,omitempty"`
	NotifyRetract   bool          `json:"notifyRetract,omitempty"`
	NotifyConfig    bool          `json:"notifyConfig,omitempty"`
	SendLastItem    bool          `json:"sendLastItem,omitempty"`
	MaxItems        int           `json:"maxItems"`
	ItemExpiry      time.Duration `json:"itemExpiry,omitempty"`
	Retention       time.Duration `json:"retention"`

	Label            label.ID  `json:"label,omitempty"`
	DefaultLabel     label.ID  `json:"defaultLabel,omitempty"`
	AllowedLabels    label.Set `json:"allowedLabels,omitempty"` // empty allows all
	LabelFromPayload bool      `json:"labelFromPayload,omitempty"`
}

// DefaultTopicConfig returns the configuration of a topic that sets nothing.
func DefaultTopicConfig() TopicConfig {
	return TopicConfig{
		PayloadType: payload.IODEF, AccessModel: Whitelist, PersistItems: true, DeliverPayloads: true,
		NotifyRetract: true, MaxItems: 10_000, Retention: 7 * 24 * time.Hour,
	}
}

// Allows reports whether the topic may hold items with the given label.
func (c *TopicConfig) Allows(id label.ID) bool {
	return len(c.AllowedLabels) == 0 || c.AllowedLabels.Has(id)
}

// Topic is a node and its configuration.
type Topic struct {
	Node string `json:"node"`
	// Resource names the Topic resource that owns the node. It is empty for a
	// node that was created over XMPP.
	Resource string `json:"resource,omitempty"`
	TopicConfig
	PurgeExcludedItems bool     `json:"purgeExcludedItems,omitempty"`
	ChainFrom          []Source `json:"chainFrom,omitempty"`
}

// Rights are patterns of node IDs, in which * matches any run of characters.
type Rights struct {
	Publish   []string `json:"publish,omitempty"`
	Subscribe []string `json:"subscribe,omitempty"`
	Own       []string `json:"own,omitempty"`
	Create    []string `json:"create,omitempty"`
	ReadOnly  bool     `json:"readOnly,omitempty"`
}

// Platform is a compiled PlatformGrant.
type Platform struct {
	JID       string    `json:"jid"` // bare and normalised
	Grant     string    `json:"grant"`
	Revoked   bool      `json:"revoked,omitempty"`
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
	Rights

	// Keys pins the public keys of the platform's certificates; see Pin.
	Keys     []string  `json:"keys,omitempty"`
	Password *Password `json:"password,omitempty"`

	Transmitter *Transmitter `json:"transmitter,omitempty"`
	Receiver    *Receiver    `json:"receiver,omitempty"`
}

// Clearance clears platforms, given by JID, for labels.
type Clearance struct {
	Name      string    `json:"name"`
	Platforms []string  `json:"platforms"`
	Labels    label.Set `json:"labels"`
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
}
