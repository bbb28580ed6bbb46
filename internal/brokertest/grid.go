// Package brokertest runs a real broker inside a test, and talks to it over TLS
// in raw XML.
package brokertest

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strings"
	"sync"
	"testing/fstest"
	"time"

	"github.com/xmppgrid/xmppgrid/broker"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// The default domain, and its topics.
const (
	Domain  = "grid.example"
	Service = "broker." + Domain
)

// patience is how long a test waits for something that should happen.
const patience = time.Minute

// T is what this package needs of a test. Property tests have it too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// Must fails the test on an error.
func Must(t T, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// Eventually polls until check succeeds.
func Eventually(t T, check func() error) {
	t.Helper()
	Must(t, process.Until(context.Background(), patience, check))
}

// Grid is a broker with its Policy and its platforms' keys.
type Grid struct {
	T
	Config broker.Config
	Policy policy.Policy
	Broker *broker.Broker
	// Address is for clients, PeerAddress for peers, and HTTPSAddress for transmitters.
	Address, PeerAddress, HTTPSAddress string
	CA                                 *pki.Pair
	Server                             *pki.Pair
	// Keys holds each platform's certificate, by the name of its grant.
	Keys map[string]*pki.Pair

	audit   lockedBuffer
	clients []*Client
}

// New starts a broker that has no topics and no platforms. Each option can change
// the Grid before it starts.
func New(t T, options ...func(*Grid)) *Grid {
	t.Helper()
	g := Unstarted(t, options...)
	t.Cleanup(g.Stop)
	g.Start()
	if g.Apply(); g.Policy.Store == "" {
		g.AwaitServing()
	}
	return g
}

// Unstarted is New without the broker, for a test that runs its own.
func Unstarted(t T, options ...func(*Grid)) *Grid {
	t.Helper()
	var err error
	g := &Grid{T: t, Keys: map[string]*pki.Pair{}, Address: process.FreeAddress(), PeerAddress: process.FreeAddress(), HTTPSAddress: process.FreeAddress()}
	g.CA, err = pki.NewCA("test CA")
	Must(t, err)
	g.Config = broker.Config{Grid: "uid", DataDir: TempDir(t), Audit: &g.audit, Certificate: func() (*tls.Certificate, error) { return &g.Server.Certificate, nil }}
	g.Policy = policy.Policy{
		Grid: "uid", Domain: Domain, Limits: policy.DefaultLimits(), Labels: label.TLP(),
		TopicDefaults: policy.DefaultTopicConfig(), ClientCAs: string(g.CA.CertPEM),
	}
	if OnPostgres() {
		uri := NewSchema(t).String()
		g.Config.Postgres = func() (string, error) { return uri, nil }
	}
	for _, option := range options {
		option(g)
	}
	if g.Config.Domain = g.Policy.Domain; g.Server == nil {
		g.Server = g.Issue(pki.Server(g.Policy.Domain))
	}
	return g
}

// Listen opens a port on loopback.
func Listen(t T, address string) net.Listener {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	Must(t, err)
	return listener
}

// Start starts the broker, and gives it no Policy.
func (g *Grid) Start() {
	g.Helper()
	g.Config.Clients = []net.Listener{Listen(g, g.Address)}
	g.Config.Peers, g.Config.HTTPS = Listen(g, g.PeerAddress), Listen(g, g.HTTPSAddress)
	var err error
	g.Broker, err = broker.Start(context.Background(), g.Config)
	Must(g, err)
}

// Stop drops the clients' connections and stops the broker, if it is running.
func (g *Grid) Stop() {
	g.Helper()
	for _, c := range g.clients {
		c.Drop()
	}
	if b := g.Broker; b != nil {
		g.Broker, g.clients = nil, nil
		Must(g, b.Close())
	}
}

// Restart stops the broker, starts it on the same store, and gives it the Policy.
func (g *Grid) Restart() {
	g.Helper()
	g.Stop()
	g.Start()
	g.Apply()
	g.AwaitServing()
}

// Next returns a copy of the Policy as it would arrive, with a new revision.
func (g *Grid) Next() *policy.Policy {
	g.Policy.Revision++
	var sent policy.Policy
	data, err := json.Marshal(g.Policy)
	Must(g, err)
	Must(g, json.Unmarshal(data, &sent))
	return &sent
}

// Apply pushes the Policy.
func (g *Grid) Apply() admin.State {
	g.Helper()
	state, err := g.Broker.Apply(context.Background(), g.Next())
	Must(g, err)
	if state.Enforced < state.Revision { // another replica is slow, or this one has no lease yet
		g.AwaitState(func(now admin.State) bool { return now.Enforced >= state.Revision })
	}
	return state
}

// AwaitState polls until the broker's State is as wanted.
func (g *Grid) AwaitState(holds func(admin.State) bool) {
	g.Helper()
	Eventually(g, func() error {
		state, err := g.Broker.State(context.Background())
		if err == nil && !holds(state) {
			err = fmt.Errorf("the state is still %+v", state)
		}
		return err
	})
}

// AwaitServing waits until the broker lets platforms in.
func (g *Grid) AwaitServing() {
	g.Helper()
	Eventually(g, g.Broker.Ready)
}

// Issue signs a certificate with the Grid's CA.
func (g *Grid) Issue(template *x509.Certificate) *pki.Pair {
	pair, err := g.CA.Issue(template)
	Must(g, err)
	return pair
}

// JID returns a platform's address.
func (g *Grid) JID(name string) string { return name + "@" + g.Policy.Domain }

// Platform returns a platform's entry in the Policy, adding it with a new key if need
// be. A name with a dot is the JID of a platform at a peer.
func (g *Grid) Platform(name string) *policy.Platform {
	i := slices.IndexFunc(g.Policy.Platforms, func(p policy.Platform) bool { return p.Grant == name })
	if i < 0 && strings.Contains(name, ".") {
		i, g.Policy.Platforms = len(g.Policy.Platforms), append(g.Policy.Platforms, policy.Platform{JID: name, Grant: name})
	} else if i < 0 {
		i, g.Keys[name] = len(g.Policy.Platforms), g.Issue(pki.Platform(g.JID(name)))
		g.Policy.Platforms = append(g.Policy.Platforms, policy.Platform{JID: g.JID(name), Grant: name, Keys: []string{g.Keys[name].Pin()}})
	}
	return &g.Policy.Platforms[i]
}

// Grant sets a platform's rights, and applies them. Each is a word and a pattern,
// such as "publish *", or the word "readOnly".
func (g *Grid) Grant(name string, rights ...string) {
	g.Helper()
	var r policy.Rights
	lists := map[string]*[]string{"publish": &r.Publish, "subscribe": &r.Subscribe, "own": &r.Own, "create": &r.Create}
	for _, right := range rights {
		if word, pattern, _ := strings.Cut(right, " "); word == "readOnly" {
			r.ReadOnly = true
		} else {
			*lists[word] = append(*lists[word], pattern)
		}
	}
	g.Platform(name).Rights = r
	g.Apply()
}

// Topic declares a topic for Payload, or changes it, and applies that.
func (g *Grid) Topic(node string, edits ...func(*policy.Topic)) admin.State {
	g.Helper()
	i := slices.IndexFunc(g.Policy.Topics, func(t policy.Topic) bool { return t.Node == node })
	if i < 0 {
		i = len(g.Policy.Topics)
		g.Policy.Topics = append(g.Policy.Topics, policy.Topic{Node: node, Resource: "the-resource", TopicConfig: policy.DefaultTopicConfig()})
	}
	for _, edit := range edits {
		edit(&g.Policy.Topics[i])
	}
	return g.Apply()
}

// Label returns a label of the Grid's catalog.
func (g *Grid) Label(name string) *label.Label {
	g.Helper()
	catalog, err := label.NewCatalog(g.Policy.Labels)
	Must(g, err)
	l, err := catalog.Named(name)
	Must(g, err)
	return l
}

// Labels returns the set of the named labels.
func (g *Grid) Labels(names ...string) (set label.Set) {
	for _, name := range names {
		set = set.Union(label.Set{g.Label(name).ID})
	}
	return set
}

// Clear gives a platform a Clearance up to a label, in place of any before, and applies it.
func (g *Grid) Clear(name, upTo string) {
	g.Helper()
	catalog, err := label.NewCatalog(g.Policy.Labels)
	Must(g, err)
	g.Policy.Clearances = append(slices.DeleteFunc(g.Policy.Clearances, func(c policy.Clearance) bool { return c.Name == name }),
		policy.Clearance{Name: name, Platforms: []string{g.Platform(name).JID}, Labels: catalog.UpTo(g.Label(upTo))})
	g.Apply()
}

// Credentials returns what a platform's Secret would hold.
func (g *Grid) Credentials(name string) fs.FS {
	files := fstest.MapFS{}
	for file, data := range map[string]string{
		"ca.crt": string(g.CA.CertPEM), "tls.crt": string(g.Keys[name].CertPEM), "tls.key": string(g.Keys[name].KeyPEM),
		"jid": g.JID(name), "address": g.Address, "service": policy.ServiceOf(g.Policy.Domain),
	} {
		files[file] = &fstest.MapFile{Data: []byte(data)}
	}
	return files
}

// AuditLog returns the audit log so far.
func (g *Grid) AuditLog() string {
	g.audit.Lock()
	defer g.audit.Unlock()
	return g.audit.buffer.String()
}

// Audited waits for a line of the audit log that has the given names and values, and returns it.
func (g *Grid) Audited(pairs ...string) (found map[string]any) {
	g.Helper()
	Eventually(g, func() error {
	lines:
		for line := range strings.Lines(g.AuditLog()) {
			found = nil
			Must(g, json.Unmarshal([]byte(line), &found))
			for pair := range slices.Chunk(pairs, 2) {
				if fmt.Sprint(found[pair[0]]) != pair[1] {
					continue lines
				}
			}
			return nil
		}
		return fmt.Errorf("no line has %q in the audit log:\n%s", pairs, g.AuditLog())
	})
	return found
}

type lockedBuffer struct {
	sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.buffer.Write(p)
}
