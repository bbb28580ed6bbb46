//go:build !linux

package session

import "net"

// unacknowledged is known only on Linux, which is where brokers serve a network.
func unacknowledged(net.Conn) int64 { return 0 }
