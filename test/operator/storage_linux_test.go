package operator_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"unsafe"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// fillDisk makes every write to a file fail, until the broker is started again.
func (s *space) fillDisk() {
	var none syscall.Rlimit
	if _, _, errno := syscall.RawSyscall6(syscall.SYS_PRLIMIT64, uintptr(s.broker().Process.Pid), syscall.RLIMIT_FSIZE, uintptr(unsafe.Pointer(&none)), 0, 0, 0); errno != 0 {
		s.Fatal(errno)
	}
}

func TestARevocationThatARestartWouldUndoIsNotConfirmed(t *testing.T) {
	s := working(t)
	// A folder with something in it cannot be removed, as no file can on a read-only volume.
	marker := filepath.Join(s.volume(), "policy-is-current")
	Must(t, os.Remove(marker))
	Must(t, os.MkdirAll(filepath.Join(marker, "stuck"), 0o700))
	s.fillDisk()
	old := s.secretOf("consumer")
	s.apply(theConsumer + ", revoked: true")
	s.await("PlatformGrant consumer", "Reconciling", "a restart would undo it")
	s.refused(old)
	if _, err := s.condition("PlatformGrant consumer", "Revoked"); err == nil {
		t.Fatal("the status says Revoked, and a restart would serve the old policy")
	}
	Must(t, os.RemoveAll(marker))
	s.await("PlatformGrant consumer", "Revoked")
}

func TestAGrantDeletedOnAFullDiskStaysUntilItsBacklogIsDiscarded(t *testing.T) {
	s := working(t)
	Must(t, s.subscribe(s.connect("consumer")).Close())
	s.publish("for the old grant")
	old := s.secretOf("consumer")
	s.fillDisk()
	s.kubectl("delete", "grant", "consumer", "--wait=false")
	s.await("PlatformGrant consumer", "Revoked")
	s.await("PlatformGrant consumer", "Reconciling", "cannot write to its store")
	s.refused(old)

	s.broker().Kill()
	s.awaitGone("consumer", &v1alpha1.PlatformGrant{})
	fresh := s.subscribe(s.ready(theConsumer).connect("consumer"))
	s.publish("fresh")
	id, _ := s.next(fresh)
	Equal(t, id, "fresh")
}
