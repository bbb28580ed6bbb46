package operator_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// asAdmin runs gridctl on the test's namespace, and returns all that it prints.
func (s *space) asAdmin(args ...string) (string, error) {
	args = append(args, "--direct", "--kubeconfig", s.cluster.Kubeconfig, "-n", s.name)
	output, err := exec.CommandContext(s.Context(), filepath.Join(s.cluster.Bin, "gridctl"), args...).CombinedOutput()
	return string(output), err
}

func (s *space) backup() (file string) {
	s.Helper()
	file = filepath.Join(s.TempDir(), "soc.backup")
	output, err := s.asAdmin("backup", file)
	Contains(s, output, "Saving: ", "Saved ")
	Must(s, err)
	return file
}

func TestGridctlBacksUpAndRestoresARunningGrid(t *testing.T) {
	s := working(t)
	s.publish("a")
	file := s.backup()
	s.publish("b")

	output, err := s.asAdmin("restore", file)
	Contains(t, fmt.Sprint(output, err), "--replace", "exit status 1")
	whole, err := os.ReadFile(file)
	Must(t, errors.Join(err, os.WriteFile(file+".part", whole[:len(whole)-9], 0o600)))
	output, err = s.asAdmin("restore", "--replace", file+".part")
	Contains(t, fmt.Sprint(output, err), file+".part", "truncated", "exit status 1")
	Equal(t, s.items(), "ab")

	output, err = s.asAdmin("restore", "--replace", file)
	Contains(t, output, "Restoring: ", "Restored ")
	Must(t, err)
	Equal(t, s.items(), "a")
}
