package brokertest

import (
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// ServeDNS answers on loopback that the XMPP server of every domain is at the given
// address, which is on 127.0.0.1. It returns its own address.
func ServeDNS(t T, xmppServer string) string {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	Must(t, err)
	const host = "xmpp.host.example."
	done := make(chan struct{})
	t.Cleanup(func() { _ = server.Close(); <-done })
	go func() {
		defer close(done)
		for buffer := make([]byte, 1500); ; {
			var message dnsmessage.Message
			n, from, err := server.ReadFrom(buffer)
			if err != nil || message.Unpack(buffer[:n]) != nil {
				return
			}
			q := message.Questions[0]
			answer := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class, TTL: 60}}
			if name := strings.ToLower(q.Name.String()); q.Type == dnsmessage.TypeSRV && strings.HasPrefix(name, "_xmpp-server._tcp.") {
				answer.Body = &dnsmessage.SRVResource{Port: netip.MustParseAddrPort(xmppServer).Port(), Target: dnsmessage.MustNewName(host)}
			} else if q.Type == dnsmessage.TypeA && name == host {
				answer.Body = &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}}
			}
			if message.Response, message.Authoritative, message.RecursionAvailable = true, true, true; answer.Body != nil {
				message.Answers = []dnsmessage.Resource{answer}
			}
			reply, _ := message.Pack()
			_, _ = server.WriteTo(reply, from)
		}
	}()
	return server.LocalAddr().String()
}
