package topics

import (
	"errors"
	"reflect"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// follow makes the stored topics and subscriptions agree with the rules. It looks
// only at what differs from the earlier rules, if there are any.
func (c *change) follow(earlier *policy.Rules, ended map[string]bool) error {
	for platform := range ended {
		if err := c.Forget(platform); err != nil {
			return err
		}
	}
	for _, node := range c.rules.Erase {
		if t, err := c.TopicAt(node); err != nil && !errors.Is(err, store.ErrNoTopic) {
			return err
		} else if err == nil && t.Declared {
			c.effects = append(c.effects, audit.Event{Action: "erase", Topic: node})
			if err := c.erase(t); err != nil {
				return err
			}
		}
	}
	for i := range c.rules.Topics {
		if t := &c.rules.Topics[i]; earlier == nil || !reflect.DeepEqual(earlier.Declared(t.Node), t) {
			if err := c.declare(t); err != nil {
				return err
			}
		}
	}
	if err := c.reviewChanged(earlier); err != nil {
		return err
	}
	return c.reviewChains()
}

// declare creates, adopts or reconfigures a topic. If stored items keep its
// allowed labels from narrowing, it leaves those as they are.
func (c *change) declare(declared *policy.Topic) error {
	t, err := c.TopicAt(declared.Node)
	if errors.Is(err, store.ErrNoTopic) {
		c.effects = append(c.effects, audit.Event{Action: "create", Topic: declared.Node})
		t = &store.Topic{Node: declared.Node, Declared: true, Created: time.Now().UnixMicro(), Config: declared.TopicConfig}
		err = c.saveConfig(t)
	}
	if err == nil {
		err = c.declareChains(t.ID, declared.ChainFrom)
	}
	if err != nil {
		return err
	}
	counts, err := c.ItemCounts(t.ID)
	if err != nil {
		return err
	}
	config := declared.TopicConfig
	if shutOut := excluded(counts, &t.Config, &config); declared.PurgeExcludedItems {
		if err := c.purge(t.ID, shutOut); err != nil {
			return err
		}
	} else if len(shutOut) > 0 {
		config.AllowedLabels = t.Config.AllowedLabels
	}
	if t.Declared && reflect.DeepEqual(t.Config, config) {
		return c.reviewTopic(t)
	}
	if !t.Declared {
		if err := c.dropAffiliations(t.ID); err != nil {
			return err
		}
	}
	t.Declared, t.Config = true, config
	c.effects = append(c.effects, audit.Event{Action: "configure", Topic: t.Node})
	return c.saveConfig(t)
}

func (c *change) dropAffiliations(topic int64) error {
	held, err := c.Affiliations(topic)
	for platform := range held {
		if err == nil {
			err = c.SetAffiliation(topic, platform, policy.None)
		}
	}
	return err
}

// reviewChanged reviews the subscriptions of the platforms whose access differs
// from what it was under the earlier rules.
func (c *change) reviewChanged(earlier *policy.Rules) error {
	if earlier == nil {
		if err := c.review(c.AllSubscriptions()); err != nil {
			return err
		}
	}
	for _, m := range c.rules.Members() {
		var err error
		if earlier != nil {
			if policy.SameAccess(earlier.Member(m.JID), m) {
				continue
			}
			err = c.review(c.SubscriptionsOf(m.JID, 0))
		}
		for _, node := range m.Receives() {
			err = errors.Join(err, c.subscribeReceiver(m, node))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
