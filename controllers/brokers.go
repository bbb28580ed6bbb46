package controllers

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strconv"

	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// brokers holds the connections to a Grid's pods.
type brokers struct {
	// keys are the last that could be read, which outlast their Secrets.
	keys    *adminKeys
	clients map[string]*brokerClient // by IP address
}

// adminKeys are how the operator and a Grid's brokers know each other.
type adminKeys struct {
	// version identifies the Secrets that they were read from.
	version string
	own     tls.Certificate
	pin     string
}

// brokerClient calls one pod. A pod sees reissued Secrets a minute or two after the
// operator does, so the keys that last worked stay in use until the new ones do.
type brokerClient struct {
	// latest is made from keys. proven has had an answer, and may be the same or nil.
	keys           *adminKeys
	latest, proven *admin.Client
	// revision and store are the last that the broker was seen to have.
	revision int64
	store    string
}

func (b *brokers) close() {
	for _, c := range b.clients {
		if c.latest.Close(); c.proven != nil {
			c.proven.Close()
		}
	}
	b.clients = nil
}

func (b *brokers) readKeys(ctx context.Context, o *operator, grid *v1alpha1.Grid) error {
	own, ownErr := o.cachedSecret(ctx, grid.Namespace, resources.AdminTLS(grid.Name))
	theirs, theirErr := o.cachedSecret(ctx, grid.Namespace, resources.ServerTLS(grid.Name))
	if err := errors.Join(ownErr, theirErr); err != nil {
		return err
	} else if own == nil || theirs == nil {
		return errors.New("its certificates are not issued yet")
	}
	version := own.ResourceVersion + " " + theirs.ResourceVersion
	if b.keys != nil && b.keys.version == version {
		return nil
	}
	certificate, pairErr := tls.X509KeyPair(own.Data[corev1.TLSCertKey], own.Data[corev1.TLSPrivateKeyKey])
	pin, pinErr := policy.PinOfPEM(theirs.Data[corev1.TLSCertKey])
	if err := errors.Join(pairErr, pinErr); err != nil {
		return err
	}
	b.keys = &adminKeys{version, certificate, pin}
	return nil
}

// connect returns a client for each pod.
func (b *brokers) connect(ctx context.Context, o *operator, grid *v1alpha1.Grid, pods []corev1.Pod) ([]*brokerClient, error) {
	if err := b.readKeys(ctx, o, grid); b.keys == nil {
		return nil, err
	}
	clients, current := make([]*brokerClient, len(pods)), map[string]*brokerClient{}
	for i, pod := range pods {
		ip := pod.Status.PodIP
		c := cmp.Or(b.clients[ip], new(brokerClient))
		if c.keys != b.keys {
			if c.latest != c.proven {
				c.latest.Close()
			}
			c.keys, c.latest = b.keys, admin.NewClient(net.JoinHostPort(ip, strconv.Itoa(resources.PortAdmin)), b.keys.own, b.keys.pin)
		}
		clients[i], current[ip] = c, c
		delete(b.clients, ip)
	}
	b.close()
	b.clients = current
	return clients, nil
}

// ensure brings one broker to p.
func (c *brokerClient) ensure(ctx context.Context, p *policy.Policy) (admin.State, error) {
	answered := func(err error) bool { return err == nil || errors.Is(err, admin.ErrStale) }
	state, err := c.ensureThrough(ctx, c.latest, p)
	switch replacing := c.proven != nil && c.proven != c.latest; {
	case answered(err):
		if replacing {
			c.proven.Close()
		}
		c.proven = c.latest
	case replacing:
		if earlier, earlierErr := c.ensureThrough(ctx, c.proven, p); answered(earlierErr) {
			state, err = earlier, earlierErr
		}
	}
	c.store = cmp.Or(state.Store, c.store)
	return state, err
}

// ensureThrough only asks if the broker seems to have p already.
func (c *brokerClient) ensureThrough(ctx context.Context, api *admin.Client, p *policy.Policy) (state admin.State, err error) {
	if c.revision == p.Revision {
		if state, err = api.State(ctx); err != nil || state.Revision == p.Revision {
			return state, err
		}
	}
	state, err = api.Apply(ctx, p)
	if c.revision = state.Revision; errors.Is(err, admin.ErrStale) && state.Revision == p.Revision {
		err = nil // an earlier push got through after all
	}
	return state, err
}
