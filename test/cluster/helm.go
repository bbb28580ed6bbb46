package cluster

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/xmppgrid/xmppgrid/test/process"
)

// Helm runs helm in the repository's folder and the operator's namespace, and returns what it prints.
func (c *Cluster) Helm(ctx context.Context, args ...string) (string, error) {
	helm, err := process.Tool(ctx, "tools", "helm")
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, helm, append([]string{"--kubeconfig", c.Kubeconfig, "--namespace", OperatorNamespace}, args...)...)
	cmd.Dir = process.Root()
	if c.Dir != "" {
		cmd.Env = append(os.Environ(), "KUBECACHEDIR="+filepath.Join(c.Dir, "kubectl"))
	}
	output, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("helm: %w: %s", err, output)
	}
	return string(output), err
}
