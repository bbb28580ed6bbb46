//go:build bench

package bench

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// The floor is the least that a durable broker could do with an item: one synced
// write, and one TLS write for each connection. It parses and checks nothing.

// floorAddress, in the environment, makes this program the floor's server.
const floorAddress = "XMPPGRID_BENCH_FLOOR"

func TestMain(m *testing.M) {
	if address := os.Getenv(floorAddress); address != "" {
		fmt.Fprintln(os.Stderr, serveFloor(address, fanOut.subscribers+1))
		os.Exit(1)
	}
	m.Run()
}

// serveFloor sends what the last of n connections writes to all of them.
func serveFloor(address string, n int) error {
	pair, pairErr := tls.LoadX509KeyPair("tls.crt", "tls.key")
	log, logErr := os.OpenFile("items", os.O_CREATE|os.O_WRONLY|syscall.O_DSYNC, 0o600)
	listener, listenErr := tls.Listen("tcp", address, &tls.Config{Certificates: []tls.Certificate{pair}, DynamicRecordSizingDisabled: true})
	if err := errors.Join(pairErr, logErr, listenErr); err != nil {
		return err
	}
	var conns []net.Conn
	for len(conns) < n {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		if _, err := conn.Write([]byte(" ")); err == nil { // it shakes hands, which a probe of the port does not
			conns = append(conns, conn)
		}
	}
	for item := make([]byte, 4096); ; {
		size, err := conns[n-1].Read(item)
		if err == nil {
			_, err = log.WriteAt(item, 0) // a file that does not grow syncs fastest
		}
		for i := 0; i < n && err == nil; i++ {
			_, err = conns[i].Write(item[:size])
		}
		if err != nil {
			return err
		}
	}
}

// newFloorLoad works because a request ends as its answer does, and holds its item.
func newFloorLoad(b *testing.B) *load {
	self, err := os.Executable()
	Must(b, err)
	l := &load{server: startPeer(b, map[string]string{"self": self}, floorAddress+`=127.0.0.1:PORT exec "$(cat self)"`)}
	connect := func() *Client { return l.Dial().Handshake(l.TLSConfig(nil)) }
	for range fanOut.subscribers {
		l.addSubscriber(connect())
	}
	l.addPublisher(connect(), 1)
	return l
}
