package gitops_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

func (s space) gridctl(args ...string) (string, error) {
	output, err := exec.Command(filepath.Join(shared.Bin, "gridctl"), append([]string{"--kubeconfig", shared.Kubeconfig, "-n", s.name}, args...)...).CombinedOutput()
	return string(output), err
}

// connector logs in with a grant's Secret as it is now, also after that has changed.
func (s space) connector(t *testing.T, grant string) func() (*client.Client, error) {
	t.Helper()
	secret, err := shared.Mount(t.Context(), s.name, grant+"-grid")
	Must(t, err)
	address, err := shared.BrokerAddress(t.Context(), s.name, "soc", resources.PortClient)
	Must(t, err)
	return func() (*client.Client, error) {
		return client.ConnectFS(t.Context(), secret, client.WithAddress(address))
	}
}

func TestASyncDoesNotLiftARevocation(t *testing.T) {
	s := withSamples(t)
	connect := s.connector(t, "soar")
	soar, err := connect()
	Must(t, err)
	defer soar.Close()
	refused := func() {
		t.Helper()
		if _, err := connect(); !errors.Is(err, client.ErrNotAuthorized) {
			t.Fatalf("the login should have been refused: %v", err)
		}
	}

	output, err := s.gridctl("revoke", "soar", "--reason", "key leaked")
	Contains(t, output, "every broker has shut", "spec.revoked: true", v1alpha1.RevokedAnnotation+"-")
	Must(t, err)
	refused()
	for _, how := range [][]string{nil, {"--server-side", "--force-conflicts", "--field-manager=argocd-controller"}} {
		s.kubectl(append([]string{"apply", "-f", samples}, how...)...)
		Contains(t, s.kubectl("get", "grant", "soar", "-o", "jsonpath={.metadata.annotations}"), "key leaked")
		Must(t, shared.Await(t.Context(), "PlatformGrant", s.name, "soar", v1alpha1.ConditionRevoked))
		refused()
	}

	s.kubectl("annotate", "grant", "soar", v1alpha1.RevokedAnnotation+"-")
	s.kubectl("wait", "--for=create", "--timeout=2m", "secret/soar-grid")
	refused()
}

func TestRevokeFailsWhileNothingEnforcesIt(t *testing.T) {
	s := withSamples(t)
	shared.Operator.Stop()
	defer func() { Must(t, startOperator()) }()
	output, err := s.gridctl("revoke", "soar", "--timeout=3s")
	Contains(t, output, "NOT enforced yet")
	Equal(t, err != nil, true)
}

func TestAnInstalledGridctlServesAGridAnywhere(t *testing.T) {
	dir, address := t.TempDir(), process.FreeAddress()
	t.Setenv("GOBIN", dir)
	_, err := process.Output(t.Context(), "go", "install", "./cmd/gridctl")
	Must(t, err)
	Must(t, os.CopyFS(filepath.Join(dir, "grid"), os.DirFS(filepath.Join(process.Root(), samples))))
	cmd := exec.Command(filepath.Join(dir, "gridctl"), "dev", "-f", "grid", "--state", "state", "--port", Port(address))
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir}
	dev, err := process.StartCmd(filepath.Join(dir, "log"), cmd)
	Must(t, err)
	defer dev.Stop()
	Must(t, dev.AwaitListening(t.Context(), address))

	connect := func(grant string) (c *client.Client) {
		Eventually(t, func() error {
			c, err = client.Connect(t.Context(), filepath.Join(dir, "state", grant))
			return err
		})
		return c
	}
	scanner, siem := connect("scanner"), connect("siem")
	defer scanner.Close()
	defer siem.Close()
	_, err = scanner.Publish(t.Context(), "posture", client.Item{Payload: []byte(`"patched"`)})
	Must(t, err)
	var payloads string
	for item, err := range siem.Items(t.Context(), "posture") {
		Must(t, err)
		payloads += string(item.Payload)
	}
	Equal(t, payloads, `"patched"`)
}

func TestGridctlExplainsAndWatchesACluster(t *testing.T) {
	s := withSamples(t)
	run := func(args ...string) string {
		t.Helper()
		output, err := s.gridctl(args...)
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return output
	}
	Contains(t, run("access", "--grid", "soc"), "soar", "incidents", "TLP:AMBER")
	Contains(t, run("why", "scanner", "incidents"), "cannot read incidents")
	Contains(t, run("__complete", "revoke", "s"), "siem", "soar")
	output, _ := s.gridctl("access", "--context", "nowhere")
	Contains(t, output, "nowhere")

	connect := s.connector(t, "soar")
	soar, err := connect()
	Must(t, err)
	defer soar.Close()
	subscription, err := soar.Subscribe(t.Context(), "incidents")
	Must(t, errors.Join(err, subscription.Close()))
	run("publish", "incidents", filepath.Join(process.Root(), "docs/examples/incident.xml"), "--grant", "siem", "--direct")
	var status admin.Activity
	Must(t, json.Unmarshal([]byte(run("status", "--direct", "-o", "json")), &status))
	Equal(t, fmt.Sprint(status.Backlogs), "[{incidents soar@security-grid.example 1}]")

	Contains(t, run("revoke", "soar", "-o", "json"), `"revoked": true`)
	Eventually(t, func() error {
		if events := s.kubectl("get", "events", "--field-selector", "involvedObject.name=soar"); !strings.Contains(events, "shut the platform out") {
			return errors.New(events)
		}
		return nil
	})
	s.kubectl("patch", "grant", "scanner", "--type=merge", "-p", `{"spec": {"transmitter": {"issuer": "https://scanner.example"}}}`)
	Contains(t, run("revoke", "scanner"), "replace those first")
}
