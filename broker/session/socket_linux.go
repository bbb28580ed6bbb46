package session

import (
	"net"

	"golang.org/x/sys/unix"
)

// unacknowledged returns how many of the written bytes TCP has not yet got across.
func unacknowledged(conn net.Conn) int64 {
	var n int
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			// Either call fails only on a closed connection, from which no read would have ended cleanly.
			_ = raw.Control(func(fd uintptr) { n, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
		}
	}
	return int64(n)
}
