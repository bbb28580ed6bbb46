package secevent

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"syscall"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/netfault"
)

// callTimeout bounds a request that the broker makes, from dialling to the end of the reply.
const callTimeout = 10 * time.Second

// newClient verifies against cas, or the system's roots if that is empty. It
// follows no redirect and uses no proxy, so it reaches only what was named.
func newClient(cas string) *http.Client {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if cas != "" {
		config.RootCAs = x509.NewCertPool()
		config.RootCAs.AppendCertsFromPEM([]byte(cas))
	}
	// Checking at the socket catches a name that resolves to such an address, too.
	dialer := &net.Dialer{Control: func(_, address string, _ syscall.RawConn) error { return checkDestination(address) }}
	return &http.Client{
		Timeout:       callTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext: dialer.DialContext, TLSClientConfig: config, TLSHandshakeTimeout: callTimeout,
			IdleConnTimeout: 90 * time.Second, MaxResponseHeaderBytes: 64 << 10, DisableCompression: true,
		},
	}
}

func newRequest(ctx context.Context, method, address string, body io.Reader) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, method, address, body)
	if err != nil || request.URL.Scheme != "https" {
		return nil, errors.New("the URL must be a valid https URL")
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", "xmppgrid")
	return request, nil
}

var (
	nat64 = netip.MustParsePrefix("64:ff9b::/96")
	// metadataIPv6 is where EC2 has what it has at a link-local address in IPv4.
	metadataIPv6 = netip.MustParsePrefix("fd00:ec2::/32")

	errLinkLocal = errors.New("link-local, multicast and unspecified addresses are not allowed")
)

// checkDestination keeps a grant from aiming the broker at a cloud's metadata service.
func checkDestination(address string) error {
	target, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	ip := target.Addr().WithZone("").Unmap()
	if nat64.Contains(ip) {
		ip = netip.AddrFrom4([4]byte(ip.AsSlice()[12:]))
	}
	if ip.IsLinkLocalUnicast() || ip.IsMulticast() || ip.IsUnspecified() || metadataIPv6.Contains(ip) {
		return errLinkLocal
	}
	return nil
}

// steady describes a failed call without its URL, which may hold a secret, and
// without what differs from try to try.
func steady(err error) string {
	if call, ok := errors.AsType[*url.Error](err); ok {
		if err = call.Err; call.Timeout() {
			return "no answer within " + callTimeout.String()
		}
	}
	return netfault.Describe(err)
}
