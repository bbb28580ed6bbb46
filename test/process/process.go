// Package process builds and runs the programs that tests and the demo need.
package process

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

const stopTimeout = 15 * time.Second

// Root returns the folder of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Output runs a command in the repository and returns what it prints. Its
// standard error goes to ours, so that a long build shows progress.
func Output(ctx context.Context, name string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = Root(), os.Stderr, append(os.Environ(), "CGO_ENABLED=0")
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", name, strings.Join(args, " "), err)
	}
	return strings.TrimSpace(string(output)), nil
}

// Product builds commands of this repository, and returns the folder that holds them.
func Product(ctx context.Context, names ...string) (string, error) {
	bin := filepath.Join(Root(), "bin")
	args := []string{"build", "-ldflags=-s -w", "-o", bin + string(filepath.Separator)}
	for _, name := range names {
		args = append(args, "./cmd/"+name)
	}
	_, err := Output(ctx, "go", args...)
	return bin, err
}

// Tool returns the path of a program from a module under hack/, and builds it if
// need be. One in $KUBEBUILDER_ASSETS is taken as it is.
func Tool(ctx context.Context, module, name string) (string, error) {
	if assets := os.Getenv("KUBEBUILDER_ASSETS"); assets != "" {
		if path, err := exec.LookPath(filepath.Join(assets, name)); err == nil {
			return path, nil
		}
	}
	dir, err := Output(ctx, filepath.Join(Root(), "hack", "build-tools"), module, name)
	return filepath.Join(dir, name), err
}

// Process is a running program.
type Process struct {
	*exec.Cmd
	// Log is the file that holds its output.
	Log string
	// Done is closed when it has ended.
	Done chan struct{}
}

// Start runs a program in the background, with more environment. Its output is appended to log.
func Start(log string, env []string, program string, args ...string) (*Process, error) {
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), env...)
	return StartCmd(log, cmd)
}

// StartCmd is Start for a command that needs more set up.
func StartCmd(log string, cmd *exec.Cmd) (*Process, error) {
	output, err := os.OpenFile(log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	if cmd.Stderr = output; cmd.Stdout == nil {
		cmd.Stdout = output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	tieToParent(cmd.SysProcAttr)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{Cmd: cmd, Log: log, Done: make(chan struct{})}
	go func() {
		defer close(p.Done)
		_ = cmd.Wait() // the outcome is in ProcessState
	}()
	return p, nil
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.Process.Signal(signal) }

// Stop asks the process to end, kills it if it does not, and waits for it.
func (p *Process) Stop() {
	p.Signal(syscall.SIGTERM)
	p.Signal(syscall.SIGCONT)
	select {
	case <-p.Done:
	case <-time.After(stopTimeout):
		p.Kill()
	}
}

// Kill ends the process at once, and waits for it.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.Done
}

// Tail returns the end of the process's output.
func (p *Process) Tail() string {
	output, _ := os.ReadFile(p.Log)
	return strings.TrimSpace(string(output[max(0, len(output)-4000):]))
}

// Until polls until check succeeds, and otherwise returns its last error.
func Until(ctx context.Context, timeout time.Duration, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting: %w", err)
		case <-time.After(pause):
		}
	}
}

var handedOut sync.Map

// FreeAddress returns an address on loopback that nothing listens on. Its port is
// below those that the system hands out, so no outgoing connection will take it.
func FreeAddress() string {
	for {
		address := fmt.Sprintf("127.0.0.1:%d", 10_000+rand.N(20_000))
		if _, taken := handedOut.LoadOrStore(address, true); taken {
			continue
		}
		if listener, err := net.Listen("tcp", address); err == nil {
			_ = listener.Close()
			return address
		}
	}
}

// AwaitListening waits until something accepts connections at address, or the process ends.
func (p *Process) AwaitListening(ctx context.Context, address string) error {
	ended := false
	err := Until(ctx, time.Minute, func() error {
		select {
		case <-p.Done:
			ended = true
			return nil
		default:
		}
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil || ended {
		return fmt.Errorf("%s is not listening at %s: %s", filepath.Base(p.Path), address, p.Tail())
	}
	return nil
}
