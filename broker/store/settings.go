package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Setting returns a stored value, or nil.
func (r Reader) Setting(name string) (value []byte, err error) {
	_, err = r.row("SELECT value FROM settings WHERE name = ?", args(name), &value)
	return value, err
}

// SetSetting stores a value.
func (tx *Tx) SetSetting(name string, value []byte) error {
	return tx.exec("INSERT INTO settings (name, value) VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value", name, value)
}

// SettingOr returns a stored value, after storing initial() if there is none.
func (s *Store) SettingOr(name string, initial func() ([]byte, error)) ([]byte, error) {
	value, err := s.Setting(name)
	if err != nil || value != nil {
		return value, err
	}
	err = s.Update(func(tx *Tx) error {
		if value, err = tx.Setting(name); err != nil || value != nil {
			return err
		}
		if value, err = initial(); err != nil {
			return err
		}
		return tx.SetSetting(name, value)
	})
	return value, err
}

// ErrPolicyOutdated reports that a Policy could not be stored, and that the
// older one in the store has been disowned, so that no restart will serve it.
var ErrPolicyOutdated = errors.New("the policy is not stored")

// SavePolicy stores a Policy in one transaction with the changes that follow from
// it, which are told the revision that was stored before. If another replica has
// stored a later one, it does nothing.
func (s *Store) SavePolicy(p *policy.Policy, follow func(tx *Tx, before int64) error) error {
	encoded, err := json.Marshal(p)
	if err != nil {
		return err
	}
	disowned := s.backend.markPolicy(false) == nil
	err = s.Update(func(tx *Tx) error {
		before, err := tx.PolicyRevision()
		if err != nil || before > p.Revision {
			return err
		}
		if err := tx.SetSetting("policy", encoded); err != nil {
			return err
		}
		if err := tx.SetSetting("revision", strconv.AppendInt(nil, p.Revision, 10)); err != nil {
			return err
		}
		tx.storedPolicy = true
		return follow(tx, before)
	})
	if err == nil && disowned {
		err = s.backend.markPolicy(true)
	}
	if err != nil && disowned {
		return fmt.Errorf("%w: %w", ErrPolicyOutdated, err)
	}
	return err
}

// PolicyRevision returns the revision of the stored Policy, or zero.
func (r Reader) PolicyRevision() (int64, error) {
	value, err := r.Setting("revision")
	if err != nil || value == nil {
		return 0, err
	}
	return strconv.ParseInt(string(value), 10, 64)
}

// Policy returns the stored Policy. It returns nil if there is none, or if a
// later one was enforced but could not be stored.
func (s *Store) Policy() (*policy.Policy, error) {
	encoded, err := s.Setting("policy")
	if err != nil || encoded == nil || !s.backend.policyCurrent() {
		return nil, err
	}
	return policy.Decode(bytes.NewReader(encoded))
}

// ID tells this store from another, such as an empty one in its place.
func (r Reader) ID() (string, error) {
	id, err := r.Setting("id")
	return string(id), err
}

// SetID makes the store stand in for another.
func (tx *Tx) SetID(id string) error { return tx.SetSetting("id", []byte(id)) }
