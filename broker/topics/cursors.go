package topics

import (
	"maps"
	"sync"

	"github.com/xmppgrid/xmppgrid/broker/store"
)

// cursors holds confirmations until they are saved in a batch. Losing them only
// makes events be sent again.
type cursors struct {
	// forgetting is held for reading from a read of the store until its overlay,
	// so that a cursor is always found in one of the two.
	forgetting sync.RWMutex
	// urgent asks for a save now, because a platform may be moving to another replica.
	urgent  Signal
	mu      sync.Mutex
	unsaved map[cursorKey]int64
}

type cursorKey struct {
	topic   int64
	address string
}

func (c *cursors) move(key cursorKey, seq int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unsaved[key] = max(c.unsaved[key], seq)
}

// overlay returns the subscriptions that read finds, with their latest cursors.
func (c *cursors) overlay(read func() ([]store.Subscription, error)) ([]store.Subscription, error) {
	c.forgetting.RLock()
	defer c.forgetting.RUnlock()
	subs, err := read()
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, sub := range subs {
		subs[i].Confirmed = max(sub.Confirmed, c.unsaved[cursorKey{sub.Topic, sub.Address}])
	}
	return subs, err
}

func (s *Service) saveCursors() error {
	c := &s.cursors
	c.mu.Lock()
	batch := maps.Clone(c.unsaved)
	c.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	// Subscribers that keep up are at the same few places, and share a statement.
	type place struct{ topic, seq int64 }
	addresses := map[place][]string{}
	for key, seq := range batch {
		at := place{key.topic, seq}
		addresses[at] = append(addresses[at], key.address)
	}
	err := s.store.Update(func(tx *store.Tx) error {
		for at, together := range addresses {
			if err := tx.Confirm(at.topic, at.seq, together...); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	c.forgetting.Lock()
	defer c.forgetting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.unsaved, func(key cursorKey, seq int64) bool { return batch[key] == seq })
	return nil
}
