package secevent

import (
	"maps"
	"reflect"
	"sync"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

// Service serves a Grid's transmitters, and pushes to its receivers.
type Service struct {
	topics  *topics.Service
	keys    gridKeys
	keySets *keySets
	gate    gate

	mu      sync.Mutex
	streams map[string]*stream // by platform
	closed  bool
}

// New returns a Service that pushes to nobody until it is given rules.
func New(t *topics.Service, db *store.Store) *Service {
	return &Service{
		topics: t, keys: gridKeys{store: db, topics: t}, streams: map[string]*stream{},
		keySets: newKeySets(), gate: gate{byCaller: map[string]int{}},
	}
}

// Enforce runs exactly the streams that the rules call for. When it returns, no
// request that they forbid is in flight.
func (s *Service) Enforce(rules *policy.Rules) {
	wanted, sources := map[string]*policy.Receiver{}, map[keySource]bool{}
	for _, m := range rules.Members() {
		if m.Receiver != nil && m.Receiver.URL != "" && rules.Leading {
			wanted[m.JID] = m.Receiver
		}
		if m.Transmitter != nil {
			sources[sourceOf(m.Transmitter)] = true
		}
	}
	s.keySets.keepOnly(sources)
	s.run(wanted)
}

func (s *Service) run(wanted map[string]*policy.Receiver) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.streams, func(platform string, running *stream) bool {
		outdated := !reflect.DeepEqual(wanted[platform], running.to) || !running.allowed()
		if outdated {
			running.stop()
		}
		return outdated
	})
	for platform, to := range wanted {
		if s.streams[platform] == nil && !s.closed {
			s.streams[platform] = s.startStream(platform, to)
		}
	}
}

// Failing says, by platform, why pushing to its receiver fails.
func (s *Service) Failing() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	failing := map[string]string{}
	for platform, running := range s.streams {
		if why := running.failure.Load(); why != nil {
			failing[platform] = *why
		}
	}
	return failing
}

// Close stops all streams.
func (s *Service) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.run(nil)
	s.keySets.close()
}
