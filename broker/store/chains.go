package store

import "github.com/xmppgrid/xmppgrid/broker/policy"

// Chain makes a topic repeat a source.
type Chain struct {
	Topic int64
	policy.Source
	// Creator is the platform that made it by command, or empty if a Topic resource declares it.
	Creator string
}

// Chains returns all chains.
func (r Reader) Chains() ([]Chain, error) {
	return list(r, "SELECT topic, service, node, creator FROM chains ORDER BY topic, service, node", nil, func(c *Chain) []any {
		return args(&c.Topic, &c.Service, &c.Node, &c.Creator)
	})
}

// AddChain stores a chain that does not exist yet.
func (tx *Tx) AddChain(c Chain) error {
	if err := tx.exec("INSERT INTO chains (topic, service, node, creator) VALUES (?, ?, ?, ?)", c.Topic, c.Service, c.Node, c.Creator); err != nil {
		return err
	}
	return tx.announce(c.Topic, "")
}

// DeleteChain removes a chain.
func (tx *Tx) DeleteChain(c Chain) error {
	if err := tx.exec("DELETE FROM chains WHERE topic = ? AND service = ? AND node = ?", c.Topic, c.Service, c.Node); err != nil {
		return err
	}
	return tx.announce(c.Topic, "")
}
