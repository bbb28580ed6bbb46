package brokertest

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// Program is the broker as a process of its own, with a Grid's keys and its DataDir.
type Program struct {
	*process.Process
	// Address is for clients.
	Address string
	Admin   *admin.Client
	// Audit, if set, gets the audit log.
	Audit io.Writer

	t                 T
	path, log, health string
	args              []string
}

// NewProgram prepares to run the broker at path, on PostgreSQL unless postgresURI is empty.
func (g *Grid) NewProgram(path, postgresURI string) *Program {
	g.Helper()
	dir, operator, adminAddress := TempDir(g), g.Issue(pki.Platform("operator")), process.FreeAddress()
	WriteFiles(g, dir, map[string]string{
		"tls.crt": string(g.Server.CertPEM), "tls.key": string(g.Server.KeyPEM), "admin/tls.crt": string(operator.CertPEM), "uri": postgresURI,
	})
	p := &Program{
		t: g.T, path: path, log: filepath.Join(dir, "log"), Address: process.FreeAddress(), health: process.FreeAddress(),
		Admin: admin.NewClient(adminAddress, operator.Certificate, g.Server.Pin()), Audit: io.Discard,
	}
	p.args = []string{
		"--domain", g.Policy.Domain, "--grid-uid", g.Policy.Grid, "--tls-dir", dir, "--admin-dir", filepath.Join(dir, "admin"),
		"--data-dir", g.Config.DataDir, "--bind=127.0.0.1", "--port", Port(p.Address), "--admin-port", Port(adminAddress), "--health-port", Port(p.health),
		"--tls-port=0", "--peer-port=0", "--https-port=0", "--activity-port=0",
	}
	if postgresURI != "" {
		p.args = append(p.args, "--postgres-uri-file", filepath.Join(dir, "uri"))
	}
	g.Cleanup(func() {
		if p.Admin.Close(); p.Process != nil {
			p.Kill()
		}
	})
	return p
}

// Start starts the process, and gives it no Policy.
func (p *Program) Start() {
	p.t.Helper()
	cmd := exec.Command(p.path, p.args...)
	cmd.Stdout = p.Audit
	var err error
	p.Process, err = process.StartCmd(p.log, cmd)
	Must(p.t, err)
}

// AwaitReady waits until it serves platforms.
func (p *Program) AwaitReady() {
	p.t.Helper()
	Eventually(p.t, func() error {
		response, err := http.Get("http://" + p.health + "/readyz")
		if err == nil {
			if err = response.Body.Close(); response.StatusCode != http.StatusOK {
				err = errors.New(response.Status)
			}
		}
		if err != nil {
			return fmt.Errorf("the broker is not ready: %w\n%s", err, p.Tail())
		}
		return nil
	})
}

// Port returns the port of an address.
func Port(address string) string { return address[strings.LastIndex(address, ":")+1:] }

// TempDir returns a folder that lasts as long as the test.
func TempDir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "brokertest-")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// WriteFiles writes files, given by their paths under dir.
func WriteFiles(t T, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)))
	}
}
