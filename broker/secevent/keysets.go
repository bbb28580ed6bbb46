package secevent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/time/rate"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

const (
	// Fetched keys are fetched again once they are keysFresh old, and are not used
	// past keysUsable if that fails.
	keysFresh, keysUsable = 10 * time.Minute, 24 * time.Hour
	// fetchEvery and fetchBurst bound how often tokens can cause a fetch.
	fetchEvery, fetchBurst = 10 * time.Second, 3
	maxKeySetSize          = 1 << 20
)

// keySource is where a transmitter's keys come from.
type keySource struct {
	inline, url, cas string
}

func sourceOf(t *policy.Transmitter) keySource { return keySource{t.JWKS, t.JWKSURL, t.CAs} }

// keySets caches the transmitters' keys.
type keySets struct {
	mu   sync.Mutex
	sets map[keySource]*keySet
	// open ends the fetches, which no one request owns.
	open     context.Context
	stop     context.CancelFunc
	fetching sync.WaitGroup
}

func newKeySets() *keySets {
	k := &keySets{sets: map[keySource]*keySet{}}
	k.open, k.stop = context.WithCancel(context.Background())
	return k
}

func (k *keySets) close() {
	k.mu.Lock()
	k.stop()
	k.mu.Unlock()
	k.fetching.Wait()
}

type keySet struct {
	keySource
	fetches *rate.Limiter

	mu      sync.Mutex
	keys    []jose.JSONWebKey
	fetched time.Time
	// failure is that of the last fetch, which ended at tried.
	failure error
	tried   time.Time
	// pending is closed when the fetch that is running has ended, and nil if none is.
	pending chan struct{}
}

// keepOnly forgets the keys that no grant uses any more.
func (k *keySets) keepOnly(used map[keySource]bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.sets, func(source keySource, _ *keySet) bool { return !used[source] })
}

func (k *keySets) get(source keySource) *keySet {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.sets[source] == nil {
		keys, _ := policy.ParseKeys([]byte(source.inline)) // the operator has checked them, and none verify nothing
		k.sets[source] = &keySet{keySource: source, keys: keys, fetches: rate.NewLimiter(rate.Every(fetchEvery), fetchBurst)}
	}
	return k.sets[source]
}

// verify fails only if the keys could not be had, so that the sender tries again.
func (k *keySets) verify(ctx context.Context, from *policy.Transmitter, t *token) (bool, error) {
	set := k.get(sourceOf(from))
	keys, fetched, _ := set.current()
	verified := t.verifiedBy(keys)
	kid := t.header.text("kid")
	known := verified || kid != "" && slices.ContainsFunc(keys, func(key jose.JSONWebKey) bool { return key.KeyID == kid })
	if set.url == "" || known && time.Since(fetched) < keysFresh {
		return verified, nil
	}
	// While jwksURL is failing, a token under a key that is known does not wait for it.
	if pending := k.refresh(set, fetched); pending != nil && (!verified || !set.failing()) {
		select {
		case <-pending:
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	keys, refetched, failure := set.current()
	if t.verifiedBy(keys) {
		return true, nil
	} else if failure == nil && !known && kid != "" && !refetched.After(fetched) {
		// The key may be new, and a sender does not retry a token that is called invalid.
		return false, errors.New("the token's kid is unknown, and jwksURL was fetched too recently to fetch it again")
	}
	return false, failure
}

func (s *keySet) current() (keys []jose.JSONWebKey, fetched time.Time, failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.url != "" && time.Since(s.fetched) > keysUsable {
		s.keys = nil
	}
	return s.keys, s.fetched, s.failure
}

func (s *keySet) failing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure != nil && time.Since(s.tried) < keysFresh
}

// refresh starts a fetch, unless there has been one since the given time, or too
// many. It returns the one that is running, if any.
func (k *keySets) refresh(s *keySet, seen time.Time) <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil && k.open.Err() == nil && !s.fetched.After(seen) && s.fetches.Allow() {
		s.pending = make(chan struct{})
		k.fetching.Go(func() { s.take(s.fetch(k.open)) })
	}
	return s.pending
}

func (s *keySet) take(keys []jose.JSONWebKey, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure, s.tried = nil, time.Now(); err != nil {
		s.failure = fmt.Errorf("fetching jwksURL: %s", steady(err))
	} else {
		s.keys, s.fetched = keys, time.Now()
	}
	close(s.pending)
	s.pending = nil
}

func (s *keySet) fetch(ctx context.Context) ([]jose.JSONWebKey, error) {
	client := newClient(s.cas)
	defer client.CloseIdleConnections()
	request, err := newRequest(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("it answered %d", response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxKeySetSize))
	if err != nil {
		return nil, err
	}
	return policy.ParseKeys(body)
}
