package brokertest

import (
	"context"
	"net"
	"sync"
)

// Proxy forwards TCP on loopback, and can fail as a network does.
type Proxy struct {
	Address string

	mu          sync.Mutex
	changed     sync.Cond
	conns       map[net.Conn]bool
	down, stall bool
}

// NewProxy forwards each connection to the next of the targets, until the test ends.
func NewProxy(t T, targets ...string) *Proxy {
	listener := Listen(t, "127.0.0.1:0")
	p := &Proxy{Address: listener.Addr().String(), conns: map[net.Conn]bool{}}
	p.changed.L = &p.mu
	var running sync.WaitGroup
	running.Go(func() {
		for turn := 0; ; turn++ {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := new(net.Dialer).DialContext(context.Background(), "tcp", targets[turn%len(targets)])
			if err != nil {
				_ = in.Close()
			} else if p.track(in, out) {
				running.Go(func() { p.copy(in, out) })
				running.Go(func() { p.copy(out, in) })
			}
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.Cut()
		running.Wait()
	})
	return p
}

func (p *Proxy) track(conns ...net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range conns {
		if p.down {
			_ = conn.Close()
		} else {
			p.conns[conn] = true
		}
	}
	return !p.down
}

func (p *Proxy) copy(from, to net.Conn) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		p.mu.Lock()
		for p.stall && p.conns[from] {
			p.changed.Wait()
		}
		p.mu.Unlock()
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			p.mu.Lock()
			defer p.mu.Unlock()
			delete(p.conns, from)
			_, _ = from.Close(), to.Close()
			return
		}
	}
}

func (p *Proxy) set(down, stall bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.down, p.stall = down, stall; down {
		for conn := range p.conns {
			_ = conn.Close()
		}
		clear(p.conns)
	}
	p.changed.Broadcast()
}

// Cut breaks all connections, losing what is on its way, and refuses new ones.
func (p *Proxy) Cut() { p.set(true, false) }

// Stall keeps the connections, and passes nothing on.
func (p *Proxy) Stall() { p.set(false, true) }

// Restore ends a Cut or a Stall.
func (p *Proxy) Restore() { p.set(false, false) }
