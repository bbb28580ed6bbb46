//go:build !linux

package process

import "syscall"

func tieToParent(attributes *syscall.SysProcAttr) { attributes.Setpgid = true }
