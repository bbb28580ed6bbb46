package policy

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"

	"github.com/xdg-go/scram"
)

// scramIterations is the count that RFC 7677 §4 asks for at the least.
const scramIterations = 4096

// Password holds the SCRAM verifiers of a password (RFC 5802 §3).
type Password struct {
	SHA256 Verifier `json:"sha256"`
	SHA1   Verifier `json:"sha1"`
}

// Verifier can check a password under one hash, but cannot be used to log in.
type Verifier struct {
	StoredKey []byte `json:"storedKey"`
	ServerKey []byte `json:"serverKey"`
}

// keyFactors derives the salt from the names alone. Compiling stays
// deterministic, and an unknown name gets a salt just as a known one does.
func keyFactors(grid, jid string) scram.KeyFactors {
	salt := sha256.Sum256([]byte(grid + "\x00" + jid))
	return scram.KeyFactors{Salt: string(salt[:16]), Iters: scramIterations}
}

// NewPassword derives the verifiers for a platform of the given Policy.Grid.
func NewPassword(grid, jid, password string) (*Password, error) {
	var p Password
	for verifier, hash := range map[*Verifier]scram.HashGeneratorFcn{&p.SHA256: scram.SHA256, &p.SHA1: scram.SHA1} {
		client, err := hash.NewClient("platform", password, "")
		if err != nil {
			// The library's error quotes the password.
			return nil, errors.New("the password holds a character that SASLprep forbids, such as a control character")
		}
		stored, err := client.GetStoredCredentialsWithError(keyFactors(grid, jid))
		if err != nil {
			return nil, err
		}
		*verifier = Verifier{StoredKey: stored.StoredKey, ServerKey: stored.ServerKey}
	}
	return &p, nil
}

// Equal reports whether both are the verifiers of one password.
func (p *Password) Equal(other *Password) bool {
	return p != nil && other != nil && bytes.Equal(p.SHA256.StoredKey, other.SHA256.StoredKey)
}

// SCRAM returns what a SCRAM exchange for jid needs, and the Password that it
// proves. If jid has none, the exchange runs as usual and fails at its end.
func (r *Rules) SCRAM(jid string, sha1 bool) (scram.StoredCredentials, *Password) {
	credentials := scram.StoredCredentials{KeyFactors: keyFactors(r.Grid, jid)}
	m := r.Member(jid)
	if m == nil || m.Password == nil {
		credentials.StoredKey, credentials.ServerKey = []byte(rand.Text()), []byte(rand.Text())
		return credentials, nil
	}
	verifier := m.Password.SHA256
	if sha1 {
		verifier = m.Password.SHA1
	}
	credentials.StoredKey, credentials.ServerKey = verifier.StoredKey, verifier.ServerKey
	return credentials, m.Password
}
