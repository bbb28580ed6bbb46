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
}

type keySet struct {
	keySource
	fetches *rate.Limiter
	// fetching holds a token while a fetch runs. It guards nothing else, so tokens
	// under known keys do not wait for one.
	fetching chan struct{}

	mu      sync.Mutex
	keys    []jose.JSONWebKey
	fetched time.Time
	failure error // of the last fetch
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
		k.sets[source] = &keySet{keySource: source, keys: keys, fetches: rate.NewLimiter(rate.Every(fetchEvery), fetchBurst), fetching: make(chan struct{}, 1)}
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
	set.refresh(ctx, fetched)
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

// refresh fetches the keys, unless that has been done since the given time, or too often.
func (s *keySet) refresh(ctx context.Context, seen time.Time) {
	s.fetching <- struct{}{} // a fetch is bounded in time, and the limiter bounds how many wait
	defer func() { <-s.fetching }()
	if _, fetched, _ := s.current(); fetched.After(seen) || !s.fetches.Allow() {
		return
	}
	keys, err := s.fetch(context.WithoutCancel(ctx))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure = nil; err != nil {
		s.failure = fmt.Errorf("fetching jwksURL: %s", steady(err))
	} else {
		s.keys, s.fetched = keys, time.Now()
	}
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
