package topics

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// topic is what is kept in memory of a stored topic.
type topic struct {
	id   int64
	node string

	mu           sync.RWMutex
	stored       *store.Topic // replaced, never changed; its Head is stale
	affiliations map[string]policy.Affiliation
	head         int64
	recent       recent
	followers    map[*follow]struct{}
}

func (t *topic) standing(platform string) (*store.Topic, policy.Affiliation) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.stored, t.affiliations[platform]
}

func (s *Service) topicAt(node string) *topic {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byNode[node]
}

func (s *Service) topicByID(id int64) *topic {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byID[id]
}

func (s *Service) allTopics() []*topic {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.byID))
}

func (s *Service) feedsOf(platform string) []*Feed {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Keys(s.feeds[platform]))
}

func (s *Service) allFeeds() []*Feed {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var all []*Feed
	for _, feeds := range s.feeds {
		all = slices.AppendSeq(all, maps.Keys(feeds))
	}
	return all
}

// sync brings the cache and the feeds up to date with the store. It is the only
// way in which they change, whichever replica made the change.
func (s *Service) sync() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	changes, err := s.store.Changes(s.lastChange.Load())
	if err != nil || len(changes) == 0 {
		return err
	}
	if changes[0].Seq != s.lastChange.Load()+1 {
		return s.reload()
	}
	if slices.ContainsFunc(changes, func(c store.Change) bool { return c.Platform == "" }) {
		defer s.signalChains() // again, once their topics are known
		if err := s.reloadChains(); err != nil {
			return err
		}
	}
	for _, c := range changes {
		if c.Platform == "" {
			err = s.reloadTopic(c.Topic)
		} else {
			err = s.reloadStanding(c.Topic, c.Platform)
		}
		if err != nil {
			return err
		}
		s.lastChange.Store(c.Seq)
	}
	return nil
}

// reload loads everything. syncMu is held, or the Service is not yet shared.
func (s *Service) reload() error {
	last, err := s.store.LastChange()
	if err != nil {
		return err
	}
	stored, err := s.store.Topics()
	if err != nil {
		return err
	}
	present := make(map[int64]bool, len(stored))
	for i := range stored {
		present[stored[i].ID] = true
		if err := s.cache(&stored[i]); err != nil {
			return err
		}
	}
	for _, t := range s.allTopics() {
		if !present[t.id] {
			s.uncache(t)
		}
	}
	for _, f := range s.allFeeds() {
		if err := f.refresh(0); err != nil {
			return err
		}
	}
	if err := s.reloadChains(); err != nil {
		return err
	}
	s.lastChange.Store(last)
	return nil
}

func (s *Service) reloadTopic(id int64) error {
	stored, err := s.store.Topic(id)
	if errors.Is(err, store.ErrNoTopic) {
		if t := s.topicByID(id); t != nil {
			s.uncache(t)
		}
		return nil
	} else if err != nil {
		return err
	}
	return s.cache(stored)
}

func (s *Service) cache(stored *store.Topic) error {
	var affiliations map[string]policy.Affiliation
	if !isInternal(stored.Node) {
		var err error
		if affiliations, err = s.store.Affiliations(stored.ID); err != nil {
			return err
		}
	}
	s.mu.Lock()
	t, known := s.byID[stored.ID]
	if !known {
		t = &topic{id: stored.ID, node: stored.Node}
		s.byID[t.id], s.byNode[t.node] = t, t
	}
	t.mu.Lock()
	t.stored, t.affiliations = stored, affiliations
	t.mu.Unlock()
	s.mu.Unlock()
	if known {
		s.epoch.Add(1)
		return nil
	}
	// Read the head again: events committed up to here found no topic to tell.
	stored, err := s.store.Topic(stored.ID)
	if err == nil {
		s.advance(t, stored.Head, nil)
	} else if !errors.Is(err, store.ErrNoTopic) {
		s.uncache(t)
		return err
	}
	return nil
}

func (s *Service) uncache(t *topic) {
	s.mu.Lock()
	delete(s.byID, t.id)
	if s.byNode[t.node] == t {
		delete(s.byNode, t.node)
	}
	s.mu.Unlock()
	s.epoch.Add(1)

	t.mu.RLock()
	followers := slices.Collect(maps.Keys(t.followers))
	t.mu.RUnlock()
	for _, fl := range followers {
		fl.feed.drop(fl)
	}
}

func (s *Service) reloadStanding(id int64, platform string) error {
	t := s.topicByID(id)
	if t == nil {
		return nil
	}
	held, err := s.store.Affiliation(id, platform)
	if err != nil {
		return err
	}
	t.mu.Lock()
	changed := t.affiliations[platform] != held
	if held == policy.None {
		delete(t.affiliations, platform)
	} else {
		t.affiliations[platform] = held
	}
	t.mu.Unlock()
	if changed {
		s.epoch.Add(1)
	}
	for _, f := range s.feedsOf(platform) {
		if err := f.refresh(id); err != nil {
			return err
		}
	}
	return nil
}
