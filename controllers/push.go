package controllers

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/netfault"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// brokers holds the connections to a Grid's pods, by IP address.
type brokers struct {
	// version identifies the Secrets that the clients were made from.
	version string
	clients map[string]*brokerClient
}

type brokerClient struct {
	*admin.Client
	// revision is the last that the broker was seen to have.
	revision int64
}

func (b *brokers) close() {
	for _, c := range b.clients {
		c.Close()
	}
	b.clients = nil
}

// connect returns a client for each pod.
func (b *brokers) connect(ctx context.Context, o *operator, grid *v1alpha1.Grid, pods []corev1.Pod) ([]*brokerClient, error) {
	own, ownErr := o.cachedSecret(ctx, grid.Namespace, resources.AdminTLS(grid.Name))
	theirs, theirErr := o.cachedSecret(ctx, grid.Namespace, resources.ServerTLS(grid.Name))
	if err := errors.Join(ownErr, theirErr); err != nil {
		return nil, err
	} else if own == nil || theirs == nil {
		return nil, errors.New("its certificates are not issued yet")
	}
	if version := own.ResourceVersion + " " + theirs.ResourceVersion; version != b.version {
		b.close()
		b.version = version
	}
	clients, current := make([]*brokerClient, len(pods)), map[string]*brokerClient{}
	for i, pod := range pods {
		ip := pod.Status.PodIP
		if clients[i] = b.clients[ip]; clients[i] == nil {
			certificate, pairErr := tls.X509KeyPair(own.Data[corev1.TLSCertKey], own.Data[corev1.TLSPrivateKeyKey])
			pin, pinErr := policy.PinOfPEM(theirs.Data[corev1.TLSCertKey])
			if err := errors.Join(pairErr, pinErr); err != nil {
				return nil, err
			}
			clients[i] = &brokerClient{Client: admin.NewClient(net.JoinHostPort(ip, strconv.Itoa(resources.PortAdmin)), certificate, pin)}
		}
		current[ip] = clients[i]
		delete(b.clients, ip)
	}
	b.close()
	b.clients = current
	return clients, nil
}

// ensure brings one broker to p, and only asks if it seems to be there already.
func (c *brokerClient) ensure(ctx context.Context, p *policy.Policy) (state admin.State, err error) {
	if c.revision == p.Revision {
		if state, err = c.State(ctx); err != nil || state.Revision == p.Revision {
			return state, err
		}
	}
	state, err = c.Apply(ctx, p)
	if c.revision = state.Revision; errors.Is(err, admin.ErrStale) && state.Revision == p.Revision {
		err = nil // an earlier push got through after all
	}
	return state, err
}

// push sends the Policy to the pods, and tells the ledger what they have confirmed.
func (s *policySync) push(ctx context.Context, grid *v1alpha1.Grid, state *syncState, pods []corev1.Pod) {
	started, key := time.Now(), client.ObjectKeyFromObject(grid)
	running := slices.DeleteFunc(pods, func(pod corev1.Pod) bool {
		return pod.Status.PodIP == "" || pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
	})
	r := &state.report
	confirmed, failure := s.pushToPods(ctx, grid, state, running)
	enforced := !failure.Exists()
	if r.failure, r.served = failure, r.served || grid.Status.Served || enforced; enforced {
		if r.state = confirmed; !confirmed.Stored {
			r.failure = compile.Waiting("StoreUnavailable", "", "the broker of Grid %q cannot write to its store, so only revocations take effect; is its volume full?", grid.Name)
		}
	}
	// A broker that has never had a Policy has none to fall back on either.
	nothingToRevoke := !r.served && len(running) == 0
	s.ledger.conclude(key, *r, func(ref compile.Ref, v compile.Verdict) bool {
		return !r.failure.Exists() || v.Ended.Exists() && (nothingToRevoke || enforced && ref.Kind != compile.Topic)
	})
	if !r.failure.Exists() {
		state.unconfirmedSince = time.Time{}
	} else if state.unconfirmedSince.IsZero() {
		state.unconfirmedSince = started
	}
	observeRound(key, started, state.unconfirmedSince)
}

func (s *policySync) pushToPods(ctx context.Context, grid *v1alpha1.Grid, state *syncState, pods []corev1.Pod) (admin.State, compile.Problem) {
	if len(pods) == 0 {
		return admin.State{}, compile.Waiting("BrokerNotRunning", "", "waiting for a broker of Grid %q to start", grid.Name)
	}
	clients, err := state.brokers.connect(ctx, s.operator, grid, pods)
	if err != nil {
		return admin.State{}, compile.Waiting("BrokerUnreachable", "", "cannot call the broker of Grid %q: %s", grid.Name, err)
	}
	states, errs := make([]admin.State, len(pods)), make([]error, len(pods))
	var calls sync.WaitGroup
	for i, c := range clients {
		calls.Go(func() { states[i], errs[i] = c.ensure(ctx, state.policy) })
	}
	calls.Wait()
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, admin.ErrStale) }); i >= 0 {
		// An earlier operator's clock was ahead. The next round goes above it.
		state.policy = revised(state.policy, max(states[i].Revision, states[i].Floor))
	}
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
		return admin.State{}, compile.Waiting("BrokerUnreachable", "", "waiting for pod %q of Grid %q to confirm: %s", pods[i].Name, grid.Name, netfault.Describe(errs[i]))
	}
	return states[0], compile.Problem{}
}
