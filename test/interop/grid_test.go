//go:build interop

// These tests run other people's software, unpatched, against gridctl dev.
package interop_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

const domain = "security-grid.example"

// grid is a running gridctl dev.
type grid struct {
	*testing.T
	state, port string
}

// resource returns a manifest. The Grid is soc.
func resource(kind, name, spec string) string {
	common := map[bool]string{true: "domain: " + domain, false: "gridRef: {name: soc}"}[kind == "Grid"]
	return fmt.Sprintf("apiVersion: xmppgrid.dev/v1alpha1\nkind: %s\nmetadata: {name: %s}\nspec: {%s, %s}\n---\n", kind, name, common, spec)
}

func startGrid(t *testing.T, state, manifests string, flags ...string) *grid {
	bin, err := process.Product(t.Context(), "gridctl")
	Must(t, err)
	file, address := filepath.Join(t.TempDir(), "grid.yaml"), process.FreeAddress()
	Must(t, os.WriteFile(file, []byte(manifests), 0o600))
	dev, err := process.Start(file+".log", nil, filepath.Join(bin, "gridctl"), append([]string{"dev", "-f", file, "--state", state, "--port", Port(address)}, flags...)...)
	Must(t, err)
	t.Cleanup(func() {
		if dev.Stop(); t.Failed() {
			t.Log(dev.Tail())
		}
	})
	Must(t, dev.AwaitListening(t.Context(), address))
	return &grid{T: t, state: state, port: Port(address)}
}

// python runs a script under Debian's own Python, which has the clients.
func python(t *testing.T, script string, args ...string) {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), "/usr/bin/python3", append([]string{filepath.Join("clients", script)}, args...)...).CombinedOutput()
	if err != nil || !slices.Contains(strings.Fields(string(output)), "done") {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
}
