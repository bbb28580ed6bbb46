package topics

import (
	"cmp"
	"errors"
	"slices"
	"strconv"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// maxChains bounds the sources of one topic.
const maxChains = 64

// ChainResource is the resource at which a platform subscribes to a peer's topic
// for a chain that it made. The peer then applies that platform's own rights.
const ChainResource = "xmppgrid-chain"

// Chain is a topic that repeats a source (XEP-0253).
type Chain struct {
	Node   string
	Source policy.Source
	// Creator is the platform that made it by command, or empty if a Topic resource declares it.
	Creator string
}

// Subscriber returns the address that a chain has at a source in a peer's grid.
func (c Chain) Subscriber(rules *policy.Rules) string {
	if c.Creator == "" {
		return rules.Service
	}
	return c.Creator + "/" + ChainResource
}

// localSubscription is how a chain reads a source in this grid.
func localSubscription(chain store.Chain) store.Subscription {
	return store.Subscription{Address: chainPrefix + strconv.FormatInt(chain.Topic, 10), Platform: cmp.Or(chain.Creator, policy.ChainReader)}
}

const chainPrefix = internal + "chain/"

// mayChain reports whether a platform may feed a topic from elsewhere.
func (a access) mayChain() bool { return a.may(policy.Moderate) && a.may(policy.Publish) }

// AddChain makes an owner's topic repeat a source that the owner can read. For a
// source at a peer, the caller has to find that out.
func (s *Service) AddChain(owner, node string, source policy.Source) error {
	entry := audit.Event{Action: "chain", Platform: owner, Topic: node, Target: source.Service + " " + source.Node}
	return s.changeTopic(entry, policy.Moderate, func(c *change, a access) error {
		chain := store.Chain{Topic: a.stored.ID, Source: source, Creator: owner}
		chains, err := c.chainsOf(a.stored.ID)
		switch i := slices.IndexFunc(chains, func(other store.Chain) bool { return other.Source == source }); {
		case err != nil:
			return err
		case i >= 0 && chains[i] == chain:
			return nil
		case len(chains) >= maxChains || len(source.Node) > MaxIDLength:
			return policy.Refuse(Invalid, "a topic can have at most %d sources, with node IDs of at most %d bytes", maxChains, MaxIDLength)
		case source == policy.Source{Service: c.rules.Service, Node: node}:
			return policy.Refuse(Invalid, "a topic cannot be its own source")
		}
		if err := c.checkSource(a.member, source); err != nil {
			return err
		}
		if slices.ContainsFunc(chains, func(other store.Chain) bool { return other.Source == source }) {
			return policy.Refuse(Exists, "topic %q repeats that source already", node)
		}
		return c.addChain(chain)
	})
}

func (c *change) checkSource(owner *policy.Member, source policy.Source) error {
	if source.Service != c.rules.Service {
		peer := c.rules.PeerService(source.Service)
		if peer == nil {
			return policy.Refuse(Invalid, "%.200s is neither this grid's service nor a peer's", source.Service)
		}
		return c.rules.DecidePeer(owner, peer, 0, false).Err()
	}
	a, err := c.accessAt(owner.JID, source.Node)
	if err != nil {
		return err
	}
	return a.decide(policy.Read, source.Node).Err()
}

// RemoveChain undoes a chain that was made by command.
func (s *Service) RemoveChain(owner, node string, source policy.Source) error {
	entry := audit.Event{Action: "unchain", Platform: owner, Topic: node, Target: source.Service + " " + source.Node}
	return s.changeTopic(entry, policy.Moderate, func(c *change, a access) error {
		chains, err := c.chainsOf(a.stored.ID)
		for _, chain := range chains {
			if chain.Source == source && chain.Creator != "" && s.knows(owner, source) {
				return c.removeChain(chain)
			}
		}
		return cmp.Or(err, error(policy.Refuse(policy.NotFound, "no command has chained topic %q to that source", node)))
	})
}

// knows reports whether a source is not hidden from a platform.
func (s *Service) knows(platform string, source policy.Source) bool {
	return source.Service != s.Rules().Service || s.May(platform, source.Node, policy.See)
}

// ChainsOwnedBy returns the chains, made by command, that an owner can undo.
func (s *Service) ChainsOwnedBy(owner string) []Chain {
	_ = s.sync() // a refusal by the source may have only just ended one; without the store, the cache has to do
	return slices.DeleteFunc(s.Chains(), func(c Chain) bool {
		return c.Creator == "" || !s.May(owner, c.Node, policy.Moderate) || !s.knows(owner, c.Source)
	})
}

// Chains returns the chains of the topics that are open.
func (s *Service) Chains() []Chain {
	var chains []Chain
	for _, c := range *s.chains.Load() {
		if a := s.accessTo(s.Rules(), "", s.topicByID(c.Topic)); a.topic != nil {
			chains = append(chains, Chain{a.topic.Node, c.Source, c.Creator})
		}
	}
	return chains
}

// WatchChains signals whenever the chains or the rules may have changed.
func (s *Service) WatchChains(changed Signal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.chainWatchers = append(s.chainWatchers, changed)
}

func (s *Service) signalChains() {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, watcher := range s.chainWatchers {
		watcher.Send()
	}
}

func (s *Service) reloadChains() error {
	chains, err := s.store.Chains()
	if err == nil {
		s.chains.Store(&chains)
		s.signalChains()
	}
	return err
}

// SourceRefused ends the chains that a platform made by command from a peer's
// topic, which that peer no longer lets it read.
func (s *Service) SourceRefused(creator string, source policy.Source) error {
	return s.change(func(c *change) error {
		chains, err := c.Chains()
		for _, chain := range chains {
			if err == nil && chain.Creator == creator && creator != "" && chain.Source == source {
				err = c.removeChain(chain)
			}
		}
		return err
	})
}

func (c *change) chainsOf(topic int64) ([]store.Chain, error) {
	chains, err := c.Chains()
	return slices.DeleteFunc(chains, func(chain store.Chain) bool { return chain.Topic != topic }), err
}

func (c *change) addChain(chain store.Chain) error {
	if err := c.AddChain(chain); err != nil {
		return err
	}
	return c.subscribeChain(chain)
}

// chainSubscription returns a chain's subscription to its source, which has no
// Topic if that is at a peer or does not exist.
func (c *change) chainSubscription(chain store.Chain) (sub store.Subscription, found bool, err error) {
	if sub = localSubscription(chain); chain.Service != c.rules.Service {
		return sub, false, nil
	}
	source, err := c.TopicAt(chain.Node)
	if errors.Is(err, store.ErrNoTopic) {
		return sub, false, nil
	} else if err != nil {
		return sub, false, err
	}
	sub.Topic, sub.Since = source.ID, source.Head
	subs, err := c.SubscriptionsOf(sub.Platform, source.ID)
	return sub, slices.ContainsFunc(subs, func(other store.Subscription) bool { return other.Address == sub.Address }), err
}

func (c *change) subscribeChain(chain store.Chain) error {
	sub, found, err := c.chainSubscription(chain)
	if err != nil || found || sub.Topic == 0 {
		return err
	}
	return c.SaveSubscription(sub)
}

func (c *change) removeChain(chain store.Chain) error {
	sub, found, err := c.chainSubscription(chain)
	if err == nil && found {
		err = c.DeleteSubscription(sub)
	}
	if err != nil {
		return err
	}
	c.effects = append(c.effects, audit.Event{Action: "chain-ended", Platform: chain.Creator, Target: chain.Service + " " + chain.Node})
	return c.DeleteChain(chain)
}

// declareChains makes a topic's declared chains those given. One takes the place
// of a chain from the same source that was made by command.
func (c *change) declareChains(topic int64, sources []policy.Source) error {
	chains, err := c.chainsOf(topic)
	for _, chain := range chains {
		if err == nil && slices.Contains(sources, chain.Source) == (chain.Creator != "") {
			err = c.removeChain(chain)
		}
	}
	for _, source := range sources {
		if chain := (store.Chain{Topic: topic, Source: source}); err == nil && !slices.Contains(chains, chain) {
			err = c.addChain(chain)
		}
	}
	return err
}

// reviewChains starts the declared chains whose source has appeared, and ends
// those of platforms that have lost a right they need.
func (c *change) reviewChains() error {
	chains, err := c.Chains()
	for _, chain := range chains {
		var lost bool
		if chain.Creator == "" {
			err = c.subscribeChain(chain)
		} else if lost, err = c.chainLost(chain); lost {
			err = c.removeChain(chain)
		}
		if err != nil {
			return err
		}
	}
	return err
}

func (c *change) chainLost(chain store.Chain) (bool, error) {
	target, err := c.Topic(chain.Topic)
	if err != nil {
		return false, err
	}
	a, err := c.accessTo(chain.Creator, target)
	if err != nil {
		return false, err
	}
	_, subscribed, err := c.chainSubscription(chain)
	unreadable := err == nil && chain.Service == c.rules.Service && !subscribed
	return unreadable || c.rules.Ended[chain.Creator] || a.member != nil && a.topic != nil && !a.mayChain(), err
}
