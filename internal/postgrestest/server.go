//go:build unix

package postgrestest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/xmppgrid/xmppgrid/test/process"
)

// Server is a PostgreSQL of its own, on loopback, that trusts every client.
type Server struct {
	Address string
	// Dir holds its files.
	Dir string

	bin     string
	as      *syscall.Credential
	process *process.Process
}

// Start makes a database cluster in a new folder under parent, or under the
// temporary folder if that is empty, and serves it.
func Start(ctx context.Context, parent string) (*Server, error) {
	s := &Server{Address: process.FreeAddress()}
	var err error
	if s.bin, err = programs(); err != nil {
		return nil, err
	}
	if s.Dir, err = os.MkdirTemp(parent, "postgres-"); err != nil {
		return nil, err
	}
	if err = s.initialize(ctx); err == nil {
		err = s.Resume(ctx)
	}
	if err != nil {
		s.Stop()
		return nil, err
	}
	return s, nil
}

func programs() (string, error) {
	if installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(installed) > 0 {
		return filepath.Dir(installed[len(installed)-1]), nil
	}
	path, err := exec.LookPath("initdb")
	if err != nil {
		return "", errors.New("PostgreSQL is not installed: initdb is neither in /usr/lib/postgresql nor on the PATH")
	}
	return filepath.Dir(path), nil
}

func (s *Server) initialize(ctx context.Context) error {
	if os.Geteuid() == 0 { // PostgreSQL refuses to run as root
		nobody, err := user.Lookup("nobody")
		if err != nil {
			return err
		}
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		s.as = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		if err := os.Chown(s.Dir, uid, gid); err != nil {
			return err
		}
	}
	cmd := s.command(ctx, "initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w: %s", err, output)
	}
	return nil
}

func (s *Server) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(s.bin, name), append([]string{"-D", filepath.Join(s.Dir, "data")}, args...)...)
	cmd.Dir, cmd.SysProcAttr = s.Dir, &syscall.SysProcAttr{Credential: s.as}
	return cmd
}

// Resume starts the server again after Halt.
func (s *Server) Resume(ctx context.Context) (err error) {
	host, port, _ := net.SplitHostPort(s.Address)
	cmd := s.command(context.WithoutCancel(ctx), "postgres", "-h", host, "-p", port, "-k", "", "-N", "300")
	if s.process, err = process.StartCmd(filepath.Join(s.Dir, "log"), cmd); err != nil {
		return err
	}
	if err := process.Until(ctx, time.Minute, func() error { return Exec(ctx, s.URI(), "SELECT 1") }); err != nil {
		return fmt.Errorf("%w\n%s", err, s.process.Tail())
	}
	return nil
}

// Halt ends the server as a crash would: it has to recover when it resumes.
func (s *Server) Halt() {
	if s.process != nil {
		s.process.Signal(syscall.SIGQUIT)
		<-s.process.Done
	}
}

// Stop ends the server and removes its files.
func (s *Server) Stop() {
	s.Halt()
	_ = os.RemoveAll(s.Dir) // it is a temporary folder
}

// URI names the server's one database.
func (s *Server) URI() string {
	return "postgresql://postgres@" + s.Address + "/postgres?sslmode=disable"
}
