package compile

import (
	"crypto/sha256"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Passwords remembers the verifiers of one Grid from one compilation to the
// next, because deriving them is slow on purpose. Its zero value is ready for
// use, by one compilation at a time.
type Passwords struct {
	earlier, used map[[sha256.Size]byte]*policy.Password
}

func (p *Passwords) derive(grid, jid, password string) (*policy.Password, error) {
	if p == nil {
		return policy.NewPassword(grid, jid, password)
	}
	key := sha256.Sum256([]byte(grid + "\x00" + jid + "\x00" + password))
	derived := p.earlier[key]
	if derived == nil {
		var err error
		if derived, err = policy.NewPassword(grid, jid, password); err != nil {
			return nil, err
		}
	}
	if p.used == nil {
		p.used = map[[sha256.Size]byte]*policy.Password{}
	}
	p.used[key] = derived
	return derived, nil
}

func (p *Passwords) forgetUnused() {
	if p != nil {
		p.earlier, p.used = p.used, nil
	}
}
