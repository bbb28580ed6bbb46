//go:build bench

package bench

import (
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/postgrestest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// server is a process under load. All have the same domain and certificate authority.
type server struct {
	*Grid
	*process.Process
	// program is nil for a peer.
	program *Program
	// accounts are those that have been registered at a peer.
	accounts map[string]bool
}

// owner is the account that may create topics.
const owner = "publisher0"

func names(prefix string, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = prefix + strconv.Itoa(i)
	}
	return all
}

// startBroker runs the real program, with its audit log going to a file.
func startBroker(b *testing.B, postgresURI string) *server {
	bin, err := process.Product(b.Context(), "broker")
	Must(b, err)
	s := &server{Grid: Unstarted(b, OnSQLite)}
	s.Policy.Limits.PublishRate = 1_000_000
	s.Platform(owner).Create = []string{"*"}
	s.program = s.NewProgram(filepath.Join(bin, "broker"), postgresURI)
	log, err := os.Create(filepath.Join(TempDir(b), "audit"))
	Must(b, err)
	b.Cleanup(func() { _ = log.Close() })
	s.program.Audit, s.Address = log, s.program.Address
	s.start()
	return s
}

func (s *server) start() {
	s.program.Start()
	s.Process = s.program.Process
	s.push()
	s.program.AwaitReady()
}

func (s *server) push() {
	p := s.Next()
	Eventually(s.T, func() error {
		_, err := s.program.Admin.Apply(context.Background(), p)
		return err
	})
}

func startBrokerOnPostgres(b *testing.B) *server {
	database, err := postgrestest.Start(b.Context(), "")
	Must(b, err)
	b.Cleanup(database.Stop)
	return startBroker(b, database.URI())
}

// admit lets accounts log in. They get their rights from a topic's owner.
func (s *server) admit(accounts ...string) {
	if s.program != nil {
		for _, name := range accounts {
			s.Platform(name)
		}
		s.push()
	}
}

// login uses the account's certificate, or at a peer a password that it registers first.
func (s *server) login(name string) *Client {
	if s.program != nil {
		return s.Login(name)
	}
	c := s.Dial().StartTLS(nil)
	if !s.accounts[name] {
		s.accounts[name] = true
		Equal(s.T, Outcome(c.IQ("set", Domain, "<query xmlns='jabber:iq:register'><username>"+name+"</username><password>secret</password></query>")), "ok")
	}
	c.Send("<auth xmlns='%s' mechanism='PLAIN'>%s</auth>", NSSASL, base64.StdEncoding.EncodeToString([]byte("\x00"+name+"\x00secret")))
	c.Expect("success")
	return c.Open().Bind("")
}

// memory returns a field of the process's status, such as VmRSS, in KiB.
func memory(t T, p *process.Process, field string) (size float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	Must(t, err)
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err = fmt.Sscan(rest, &size)
	Must(t, err)
	return size
}

// startPeer runs a command in a folder that holds the files, in which DIR and PORT are filled in.
func startPeer(b *testing.B, files map[string]string, command string) *server {
	s, dir := &server{Grid: Unstarted(b, OnSQLite), accounts: map[string]bool{}}, TempDir(b)
	fill := strings.NewReplacer("DIR", dir, "PORT", Port(s.Address)).Replace
	for name, content := range files {
		files[name] = fill(content)
	}
	files["ca.crt"], files["tls.crt"], files["tls.key"] = string(s.CA.CertPEM), string(s.Server.CertPEM), string(s.Server.KeyPEM)
	WriteFiles(b, dir, files)
	cmd := exec.Command("sh", "-c", "ulimit -n $(ulimit -Hn); "+fill(command))
	cmd.Dir = dir
	var err error
	s.Process, err = process.StartCmd(filepath.Join(dir, "log"), cmd)
	Must(b, err)
	b.Cleanup(func() {
		if s.Kill(); b.Failed() {
			b.Log(s.Tail())
		}
	})
	Must(b, s.AwaitListening(b.Context(), s.Address))
	return s
}

// startEjabberd stores in Mnesia, has no shapers, and does not spin while idle,
// which would take time from the load generator.
func startEjabberd(b *testing.B) *server {
	return startPeer(b, map[string]string{"config.yml": `
hosts: [grid.example]
certfiles: [DIR/tls.crt, DIR/tls.key]
ca_file: DIR/ca.crt
acme: {auto: false}
loglevel: error
s2s_access: none
registration_timeout: infinity
max_fsm_queue: 1000000
listen: [{module: ejabberd_c2s, ip: 127.0.0.1, port: PORT, starttls_required: true}]
modules:
  mod_register: {}
  mod_ping: {}
  mod_disco: {}
  mod_caps: {}
  mod_roster: {}
  mod_offline: {}
  mod_pubsub: {host: broker.grid.example, plugins: [flat], max_items_node: 1000}
`}, `export HOME=DIR EJABBERD_CONFIG_PATH=DIR/config.yml EJABBERD_LOG_PATH=DIR/ejabberd.log ERL_LIBS=/usr/lib/$(uname -m)-linux-gnu
exec erl +sbwt none +sbwtdcpu none +sbwtdio none -noinput -mnesia dir '"DIR/mnesia"' -s ejabberd`)
}

// startProsody stores in memory, which is its fastest.
func startProsody(b *testing.B) *server {
	return startPeer(b, map[string]string{"certs/none": "", "config.lua": `
run_as_root, data_path, storage = true, "DIR", "memory"
log = { error = "*console" }
interfaces, c2s_ports, network_settings = { "127.0.0.1" }, { PORT }, { nagle = false }
ssl = { key = "DIR/tls.key", certificate = "DIR/tls.crt" }
modules_enabled, modules_disabled = { "register", "saslauth", "tls", "ping", "disco", "roster" }, { "s2s", "s2s_auth_certs" }
authentication, allow_registration, admins = "internal_plain", true, { "` + owner + `@grid.example" }
storage_archive_item_limit = 10000
VirtualHost "grid.example"
Component "broker.grid.example" "pubsub"
pubsub_max_items = 1000
`}, "exec prosody -F --config DIR/config.lua")
}
