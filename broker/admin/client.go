package admin

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

const (
	connectTimeout = 2 * time.Second
	// requestTimeout leaves time to store a very large Policy.
	requestTimeout = 30 * time.Second
	maxReplySize   = 64 << 20
)

// Client calls one broker.
type Client struct {
	base string
	http *http.Client
}

// NewClient returns a Client for the broker at address, which must hold the key
// with the given pin. certificate is the caller's own.
func NewClient(address string, certificate tls.Certificate, brokerPin string) *Client {
	return &Client{base: "https://" + address, http: &http.Client{Transport: &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectTimeout}).DialContext, TLSHandshakeTimeout: connectTimeout, IdleConnTimeout: time.Minute,
		// Pings find a frozen broker sooner than the request's own timeout would.
		ForceAttemptHTTP2: true, HTTP2: &http.HTTP2Config{SendPingTimeout: connectTimeout, PingTimeout: 2 * connectTimeout},
		TLSClientConfig: &tls.Config{
			MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{certificate},
			InsecureSkipVerify: true, //nolint:gosec // the pin takes the place of the chain
			VerifyConnection:   pinned("this Grid's broker", func() (string, error) { return brokerPin, nil }),
		},
	}}}
}

// Close closes the Client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Apply implements Broker.
func (c *Client) Apply(ctx context.Context, p *policy.Policy) (state State, err error) {
	body, err := json.Marshal(p)
	if err != nil {
		return state, err
	}
	err = c.call(ctx, http.MethodPut, pathPolicy, body, &state)
	return state, err
}

// State implements Broker.
func (c *Client) State(ctx context.Context) (State, error) {
	var state State
	err := c.call(ctx, http.MethodGet, pathState, nil, &state)
	return state, err
}

func (c *Client) call(ctx context.Context, method, path string, body []byte, result any) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	response, err := c.send(ctx, method, path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, maxReplySize)).Decode(result); err != nil {
		return err
	}
	if response.StatusCode == http.StatusConflict {
		return ErrStale
	}
	return nil
}

// send returns a response that holds a result, or else the broker's error.
func (c *Client) send(ctx context.Context, method, path string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil || response.StatusCode == http.StatusOK || response.StatusCode == http.StatusConflict {
		return response, err
	}
	defer response.Body.Close()
	message, _ := io.ReadAll(io.LimitReader(response.Body, 1024))
	return nil, fmt.Errorf("the broker answered: %s", cmp.Or(strings.TrimSpace(string(message)), response.Status))
}
