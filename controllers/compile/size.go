package compile

import (
	"encoding/json"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// grantsSize is the share of a Policy that grants may fill. A broker refuses one that
// is too large, and the revocations in it, so those and the other kinds have the rest.
const grantsSize = policy.MaxSize / 2

// makeRoom counts a platform against grantsSize, or refuses it.
func (c *compiler) makeRoom(p *policy.Platform) Problem {
	size := encodedSize(p)
	if c.size+size > grantsSize {
		return Fault("PolicyTooLarge", "", "the older grants of Grid %q fill the %d MiB that its policy has for them; shorten their CA bundles, keys or rights, or use another Grid",
			c.Grid.Name, grantsSize>>20)
	}
	c.size += size
	return Problem{}
}

// encodedSize estimates for the usual small platform, as encoding each would slow every round.
func encodedSize(p *policy.Platform) int {
	const fixed, small = 128, 512
	size := fixed + len(p.JID) + len(p.Grant)
	for _, texts := range [...][]string{p.Publish, p.Subscribe, p.Own, p.Create, p.Keys} {
		for _, text := range texts {
			size += len(text) + len(`"",`)
		}
	}
	if size <= small && p.Password == nil && p.Transmitter == nil && p.Receiver == nil {
		return size
	}
	encoded, _ := json.Marshal(p) // the schema admits no time that fails
	return len(encoded)
}
