//go:build interop

package interop_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// Prosody finds the grid through a DNS server of the test's own, on loopback.
const prosodyConfig = `
run_as_root = true
data_path = "DIR"
certificates = "DIR/none"
log = { info = "*console" }
interfaces = { "127.0.0.1" }
c2s_ports = { C2S }
s2s_ports = { S2S }
use_ipv6 = false
unbound = { resolvconf = false, hoststxt = false, trustfile = "DIR/none/empty", forward = "DNS" }
modules_enabled = { "tls", "saslauth", "disco", "roster", "ping" }
ssl = { certificate = "DIR/prosody.crt", key = "DIR/prosody.key", cafile = "GRIDCA" }
s2s_secure_auth = true
admins = { "analyst@prosody.example" }
authentication = "internal_plain"
VirtualHost "prosody.example"
Component "broker.prosody.example" "pubsub"
`

func TestFederatingAndChainingWithProsody(t *testing.T) {
	dir, clients, servers, ours := t.TempDir(), process.FreeAddress(), process.FreeAddress(), process.FreeAddress()
	ca := serverIn(t, dir, "prosody", "prosody.example")
	g := startGrid(t, t.TempDir(), resource("Grid", "soc", fmt.Sprintf("peers: [{domain: prosody.example, address: %q, caBundle: %q}]", servers, ca))+
		resource("Topic", "incidents", "payloadType: IODEF")+
		resource("Topic", "repeated", "payloadType: IODEF, chainFrom: [{service: broker.prosody.example, node: advisories}]")+
		resource("PlatformGrant", "analyst", "jid: analyst@prosody.example, publish: [incidents], subscribe: [incidents, repeated]"),
		"--peer-port", Port(ours))

	config := strings.NewReplacer("DIR", dir, "C2S", Port(clients), "S2S", Port(servers), "GRIDCA", filepath.Join(g.state, "ca.crt"),
		"DNS", strings.Replace(ServeDNS(t, ours), ":", "@", 1)).Replace(prosodyConfig)
	WriteFiles(t, dir, map[string]string{
		"prosody.cfg.lua": config, "ca.crt": string(ca), "none/empty": "", "prosody%2eexample/accounts/analyst.dat": `return { password = "password" };`,
	})
	// Without this library Prosody would ask the system's DNS servers.
	Must(t, exec.Command("lua5.4", "-e", "require 'lunbound'").Run())
	prosody, err := process.Start(filepath.Join(dir, "log"), nil, "prosody", "-F", "--config", filepath.Join(dir, "prosody.cfg.lua"))
	Must(t, err)
	t.Cleanup(func() {
		if prosody.Stop(); t.Failed() {
			t.Log(prosody.Tail())
		}
	})
	Must(t, prosody.AwaitListening(t.Context(), clients))
	python(t, "through_prosody.py", filepath.Join(dir, "ca.crt"), Port(clients))
}
