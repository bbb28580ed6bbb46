package cli_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/cli"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// dev is a running gridctl dev on a copy of the samples.
type dev struct {
	t                   *testing.T
	dir, state, address string
	stop                func()

	mu     sync.Mutex
	output bytes.Buffer
}

func (d *dev) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.output.Write(p)
}

func startDev(t *testing.T) *dev {
	d := &dev{t: t, dir: copyOfSamples(t), state: t.TempDir(), address: process.FreeAddress()}
	d.start()
	return d
}

func (d *dev) start(flags ...string) {
	ctx, cancel := context.WithCancel(context.Background())
	code := make(chan int)
	_, port, _ := net.SplitHostPort(d.address)
	go func() {
		code <- cli.Run(ctx, append([]string{"gridctl", "dev", "-f", d.dir, "--state", d.state, "--port", port}, flags...), nil, io.Discard, d)
	}()
	d.stop = sync.OnceFunc(func() { cancel(); Equal(d.t, <-code, 0) })
	d.t.Cleanup(d.stop)
	d.await("is serving")
}

// await waits for a message, and returns and forgets all so far.
func (d *dev) await(message string) (output string) {
	d.t.Helper()
	Eventually(d.t, func() error {
		d.mu.Lock()
		defer d.mu.Unlock()
		if output = d.output.String(); !strings.Contains(output, message) {
			return fmt.Errorf("no %q in %q", message, output)
		}
		d.output.Reset()
		return nil
	})
	return output
}

func (d *dev) edit(file, old, with string) string {
	d.t.Helper()
	edit(d.t, filepath.Join(d.dir, file), old, with)
	return d.await("Applied the change")
}

func (d *dev) as(name string, args ...string) []string {
	return append(args, "--credentials", filepath.Join(d.state, name))
}

func (d *dev) subscribe(name, node string) {
	c, err := client.Connect(d.t.Context(), filepath.Join(d.state, name))
	Must(d.t, err)
	s, err := c.Subscribe(d.t.Context(), node)
	Must(d.t, err)
	Must(d.t, errors.Join(s.Close(), c.Close()))
}

var incident = filepath.Join(process.Root(), "docs", "examples", "incident.xml")

func TestActingAsAPlatformAgainstDev(t *testing.T) {
	d := startDev(t)
	Equal(t, succeeds(t, "", d.as("soar", "topics")...), "TOPIC       TYPE    LABEL   TITLE\nincidents   IODEF           Incident reports\n")
	d.subscribe("soar", "incidents")
	Equal(t, succeeds(t, "", d.as("siem", "publish", "incidents", incident, "--id", "one")...), "one\n")
	latin1 := "<?xml version='1.0' encoding='ISO-8859-1'?>\r\n" + Payload("caf\xe9\r\n")
	succeeds(t, latin1, d.as("siem", "publish", "incidents", "--id", "two", "--label", "TLP:GREEN")...)

	d.stop()
	d.start()
	Contains(t, succeeds(t, "", d.as("soar", "tail", "incidents", "--count", "1")...), "# incidents: published one as TLP:AMBER by siem@security-grid.example\n<IODEF")
	Contains(t, succeeds(t, "", d.as("soar", "tail", "incidents", "--count", "1", "-o", "json")...), `"id":"two","label":"TLP:GREEN"`)
	Equal(t, succeeds(t, "", d.as("soar", "items", "incidents", "two", "-o", "payload")...), Payload("café\n")+"\n")
	Equal(t, succeeds(t, "", d.as("dashboard", "items", "incidents")...), "")
	Contains(t, fails(t, "", d.as("dashboard", "items", "incidents", "one")...), `no item "one"`)
	Contains(t, fails(t, "", d.as("soar", "publish", "incidents", incident)...), "incident.xml", "under publish")

	example, err := process.Output(t.Context(), "go", "run", "./client/example", filepath.Join(d.state, "siem"), filepath.Join(d.state, "soar"), incident)
	Must(t, err)
	Contains(t, example, "siem@security-grid.example published")
}

func TestDevWritesKeysThatAnyClientCanUse(t *testing.T) {
	d := startDev(t)
	pair, err := tls.LoadX509KeyPair(filepath.Join(d.state, "siem.crt"), filepath.Join(d.state, "siem.key"))
	Must(t, err)
	ca, err := os.ReadFile(filepath.Join(d.state, "ca.crt"))
	Must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	for _, name := range []string{"localhost", "127.0.0.1", "security-grid.example"} {
		conn, err := tls.Dial("tcp", d.address, &tls.Config{ServerName: name, RootCAs: roots, Certificates: []tls.Certificate{pair}})
		Must(t, err)
		Must(t, conn.Close())
	}
}

func TestDevFollowsEditsAndABrokenFileHoldsUpNoRevocation(t *testing.T) {
	d := startDev(t)
	d.subscribe("soar", "incidents")
	succeeds(t, "", d.as("siem", "publish", "incidents", incident)...)
	Must(t, os.CopyFS(filepath.Join(d.state, "stolen"), os.DirFS(filepath.Join(d.state, "soar"))))

	Contains(t, d.edit("topics.yaml", "payloadType: IODEF", "payloadType: [IODEF"), "Refused", "topics.yaml")
	Contains(t, succeeds(t, "", d.as("soar", "items", "incidents")...), "TLP:AMBER")
	d.edit("grants.yaml", "subscribe: [incidents]", "subscribe: [incidents]\n  revoked: true")
	Contains(t, fails(t, "", d.as("soar", "topics")...), "does not accept these credentials")

	d.edit("grants.yaml", "revoked: true", "revoked: false")
	succeeds(t, "", d.as("soar", "topics")...)
	fails(t, "", d.as("stolen", "topics")...)

	d.edit("grants.yaml", "name: soar", "name: other")
	fails(t, "", d.as("soar", "topics")...)
	succeeds(t, "", d.as("other", "topics")...)
}

func TestDevErasesOnlyWhatSaysSo(t *testing.T) {
	d := startDev(t)
	succeeds(t, "1", d.as("scanner", "publish", "posture")...)
	for _, want := range []string{"1\n", ""} {
		d.edit("topics.yaml", "name: posture", "name: away")
		d.edit("topics.yaml", "name: away", "name: posture")
		Equal(t, succeeds(t, "", d.as("siem", "items", "posture", "-o", "payload")...), want)
		d.edit("topics.yaml", "payloadType: JSON", map[string]string{"1\n": "deletionPolicy: Delete\n  ", "": "maxItems: 5\n  "}[want]+"payloadType: JSON")
	}
}

func TestDevRefusesEditsToWhatIsImmutable(t *testing.T) {
	d := startDev(t)
	d.edit("topics.yaml", "payloadType: JSON", "deletionPolicy: Delete\n  payloadType: JSON")
	succeeds(t, "1", d.as("scanner", "publish", "posture")...)
	Must(t, os.CopyFS(filepath.Join(d.state, "mounted"), os.DirFS(filepath.Join(d.state, "siem"))))
	intact := func() { Equal(t, succeeds(t, "", d.as("mounted", "items", "posture", "-o", "payload")...), "1\n") }
	replaceAll := func(file, old, with string) (undo func()) {
		path := filepath.Join(d.dir, file)
		text, err := os.ReadFile(path)
		Must(t, err)
		Must(t, os.WriteFile(path, bytes.ReplaceAll(text, []byte(old), []byte(with)), 0o600))
		return func() { Must(t, os.WriteFile(path, text, 0o600)) }
	}
	for _, c := range []struct{ file, old, with, live, atStart string }{
		{"topics.yaml", "name: soc", "name: sco", "spec.gridRef is immutable", "spec.gridRef is immutable"},
		{"grants.yaml", "name: soc", "name: sco", "spec.gridRef is immutable", "spec.gridRef is immutable"},
		{"topics.yaml", "payloadType: JSON", "node: moved\n  payloadType: JSON", "spec.node is immutable", "spec.node is immutable"},
		{"grants.yaml", "subscribe: [incidents]", "jid: x@security-grid.example", "spec.jid is immutable", "spec.jid is immutable"},
		{"grid.yaml", "name: soc", "name: renamed", "cannot be renamed", `belongs to Grid "soc"`},
	} {
		undo := replaceAll(c.file, c.old, c.with)
		Contains(t, d.await("Applied the change"), c.live)
		intact()
		d.stop()
		Contains(t, fails(t, "", "dev", "-f", d.dir, "--state", d.state, "--port", "0"), c.atStart)
		undo()
		d.start()
		intact()
	}
}

func TestAGrantWhoseFilesCannotBeWrittenHoldsUpNoRevocation(t *testing.T) {
	d := startDev(t)
	Must(t, os.WriteFile(filepath.Join(d.state, "blocked"), nil, 0o600))
	const grant = "{apiVersion: xmppgrid.dev/v1alpha1, kind: PlatformGrant, metadata: {name: %s}, spec: {gridRef: {name: soc}}}\n---\n"
	Must(t, os.WriteFile(filepath.Join(d.dir, "bad.yaml"), fmt.Appendf(nil, grant+grant, "ca", "blocked"), 0o600))
	Contains(t, d.await("Applied the change"), `"ca": cannot write its credentials`, `"blocked": cannot write its credentials`)
	d.edit("grants.yaml", "subscribe: [incidents]", "subscribe: [incidents]\n  revoked: true")
	Contains(t, fails(t, "", d.as("soar", "topics")...), "does not accept these credentials")
}
