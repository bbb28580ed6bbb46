package process

import "syscall"

// tieToParent keeps a test that crashes from leaving the process behind. In a group
// of its own, it is stopped in order and not by the terminal's Ctrl-C.
func tieToParent(attributes *syscall.SysProcAttr) {
	attributes.Setpgid, attributes.Pdeathsig = true, syscall.SIGKILL
}
