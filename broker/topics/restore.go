package topics

import (
	"errors"
	"fmt"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/backup"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// Restoration says how to restore.
type Restoration struct {
	// Replace allows discarding the events that the store holds now.
	Replace bool
	// WithAffiliations also restores the rights that owners handed out over XMPP,
	// including any that they have taken back since.
	WithAffiliations bool
	// KeepSetting says which of the backup's settings to take.
	KeepSetting func(name string, value []byte) bool
}

// Restore replaces all topics with those of a backup, all at once or not at all.
// Who may do what still comes from the Policy in force.
func (s *Service) Restore(in *backup.Reader, how Restoration) error {
	c := new(change)
	err := s.store.UpdateAll(func(tx *store.Tx) error {
		current := s.standing.Load()
		if current == nil {
			return errors.New("the broker has no policy yet; wait until the operator has reached it")
		} else if c.Tx, c.rules = tx, current.granted; in.Domain != c.rules.Domain {
			return fmt.Errorf("the backup is of %s, and this Grid is %s", in.Domain, c.rules.Domain)
		}
		return c.restore(in, how)
	})
	s.Audit(audit.Event{Action: "restore", Detail: "a backup taken at " + in.Taken.String()}, err)
	if err != nil {
		return err
	}
	return errors.Join(s.committed(c), s.keepRulesCurrent(true))
}

func (c *change) restore(in *backup.Reader, how Restoration) error {
	if used, err := c.HoldsEvents(); err != nil {
		return err
	} else if used && !how.Replace {
		return errors.New("the Grid holds events that a restore would discard; add --replace if that is meant")
	}
	present, err := c.affiliationsByNode()
	if err != nil {
		return err
	}
	if err := c.Load(in, how.KeepSetting); err != nil {
		return err
	}
	if err := c.dropLapsedRights(present, how.WithAffiliations); err != nil {
		return err
	}
	if expected := c.rules.Store; expected != "" { // with its data back, this is the store that the Grid had
		if err := c.SetID(expected); err != nil {
			return err
		}
	}
	return c.follow(nil, nil)
}

func (c *change) affiliationsByNode() (map[string]map[string]policy.Affiliation, error) {
	stored, err := c.Topics()
	byNode := map[string]map[string]policy.Affiliation{}
	for _, t := range stored {
		if err == nil && !isInternal(t.Node) {
			byNode[t.Node], err = c.Affiliations(t.ID)
		}
	}
	return byNode, err
}

// dropLapsedRights forgets the platforms that have no grant any more. Where a
// topic still existed its affiliations stay as they were a moment ago. Elsewhere
// it is unknown which have been taken back, so only bans return, and the
// ownership of a creator that could still create the topic.
func (c *change) dropLapsedRights(present map[string]map[string]policy.Affiliation, keepAll bool) error {
	stored, err := c.Topics()
	if err != nil {
		return err
	}
	for i := range stored {
		if err := c.restoreAffiliations(&stored[i], present[stored[i].Node], keepAll); err != nil {
			return err
		}
	}
	subs, err := c.AllSubscriptions()
	for _, sub := range subs {
		if err == nil && c.rules.Member(sub.Platform) == nil {
			err = c.DeleteSubscription(sub)
		}
	}
	return err
}

func (c *change) restoreAffiliations(t *store.Topic, present map[string]policy.Affiliation, keepAll bool) error {
	restored, err := c.Affiliations(t.ID)
	for platform, held := range restored {
		m := c.rules.Member(platform)
		creator := present == nil && held == policy.Owner && platform == t.Creator && c.rules.DecideCreate(m, t.Node).Allowed()
		if err == nil && held != policy.Outcast && !creator && (!keepAll || m == nil) {
			err = c.SetAffiliation(t.ID, platform, policy.None)
		}
	}
	for platform, held := range present {
		if err == nil {
			err = c.SetAffiliation(t.ID, platform, held)
		}
	}
	return err
}
