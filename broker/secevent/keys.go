package secevent

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

// rotationOverlap is how long the keys from before a rotation are still served and accepted.
const rotationOverlap = 24 * time.Hour

// rereadEvery is how soon keys that were restored are taken up.
const rereadEvery = 5 * time.Second

// Restorable reports whether a setting of a backup holds keys that have not been replaced since.
func (s *Service) Restorable(name string, value []byte) bool {
	var r ring
	return name == keysSetting && json.Unmarshal(value, &r) == nil && r.Revision == s.topics.Rules().TokenKeyRevision
}

// keysSetting names the Grid's keys in the store, where all replicas find the same.
const keysSetting = "token-keys"

// ring is the Grid's private keys.
type ring struct {
	Revision int32 `json:"revision"`
	// Current starts with the signing key.
	Current  []jose.JSONWebKey `json:"current"`
	Previous []jose.JSONWebKey `json:"previous,omitempty"`
	Rotated  time.Time         `json:"rotated"`
}

// gridKeys makes the keys when they are first needed, and anew when the Policy's revision changes.
type gridKeys struct {
	store  *store.Store
	topics *topics.Service

	mu   sync.Mutex
	ring *ring
	read time.Time
}

func (g *gridKeys) load() (*ring, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	revision := g.topics.Rules().TokenKeyRevision
	if g.ring != nil && g.ring.Revision >= revision && time.Since(g.read) < rereadEvery {
		return g.ring, nil
	}
	r, err := readRing(g.store.Reader)
	if err == nil && (r.Current == nil || r.Revision < revision) {
		r, err = g.rotate(revision)
	}
	if err == nil {
		g.ring, g.read = r, time.Now()
	}
	return r, err
}

func readRing(from store.Reader) (*ring, error) {
	r := new(ring)
	encoded, err := from.Setting(keysSetting)
	if err != nil || encoded == nil {
		return r, err
	}
	return r, json.Unmarshal(encoded, r)
}

// rotate keeps the keys of a replica that got there first.
func (g *gridKeys) rotate(revision int32) (r *ring, err error) {
	fresh, err := generateKeys()
	if err != nil {
		return nil, err
	}
	err = g.store.Update(func(tx *store.Tx) error {
		if r, err = readRing(tx.Reader); err != nil || r.Current != nil && r.Revision >= revision {
			return err
		}
		r = &ring{Revision: revision, Current: fresh, Previous: r.Current, Rotated: time.Now()}
		encoded, err := json.Marshal(r)
		if err != nil {
			return err
		}
		return tx.SetSetting(keysSetting, encoded)
	})
	return r, err
}

// generateKeys signs with RS256, which every receiver supports.
func generateKeys() ([]jose.JSONWebKey, error) {
	signing, signingErr := rsa.GenerateKey(rand.Reader, 2048)
	wrapping, wrappingErr := rsa.GenerateKey(rand.Reader, 2048)
	agreeing, agreeingErr := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err := errors.Join(signingErr, wrappingErr, agreeingErr); err != nil {
		return nil, err
	}
	keys := []jose.JSONWebKey{
		{Key: signing, Use: "sig", Algorithm: string(jose.RS256)},
		{Key: wrapping, Use: "enc", Algorithm: string(jose.RSA_OAEP_256)},
		{Key: agreeing, Use: "enc", Algorithm: string(jose.ECDH_ES_A256KW)},
	}
	for i := range keys {
		thumbprint, err := keys[i].Thumbprint(crypto.SHA256)
		if err != nil {
			return nil, err
		}
		keys[i].KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	}
	return keys, nil
}

func (g *gridKeys) valid() ([]jose.JSONWebKey, error) {
	r, err := g.load()
	if err != nil {
		return nil, err
	} else if time.Since(r.Rotated) > rotationOverlap {
		return r.Current, nil
	}
	return slices.Concat(r.Current, r.Previous), nil
}

func (g *gridKeys) public() (set jose.JSONWebKeySet, _ error) {
	keys, err := g.valid()
	for _, key := range keys {
		set.Keys = append(set.Keys, key.Public())
	}
	return set, err
}

func (g *gridKeys) sign(claims map[string]any) (string, error) {
	r, err := g.load()
	if err != nil {
		return "", err
	}
	signer, signerErr := jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: r.Current[0]}, new(jose.SignerOptions).WithType("secevent+jwt"))
	content, contentErr := json.Marshal(claims)
	if err := errors.Join(signerErr, contentErr); err != nil {
		return "", err
	}
	signed, err := signer.Sign(content)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

var (
	keyAlgorithms = []jose.KeyAlgorithm{jose.RSA_OAEP, jose.RSA_OAEP_256, jose.ECDH_ES, jose.ECDH_ES_A128KW, jose.ECDH_ES_A192KW, jose.ECDH_ES_A256KW}
	ciphers       = []jose.ContentEncryption{jose.A128GCM, jose.A192GCM, jose.A256GCM, jose.A128CBC_HS256, jose.A192CBC_HS384, jose.A256CBC_HS512}
)

func (g *gridKeys) decrypt(compact string) ([]byte, error) {
	encodedHeader, _, _ := strings.Cut(compact, ".")
	header, err := decodeObject(encodedHeader, "header", "jwtHdr")
	if err != nil {
		return nil, err
	}
	if !slices.Contains(keyAlgorithms, jose.KeyAlgorithm(header.text("alg"))) || !slices.Contains(ciphers, jose.ContentEncryption(header.text("enc"))) {
		return nil, faultf("jwtCrypto", `"alg" must be one of %v, and "enc" one of %v`, keyAlgorithms, ciphers)
	}
	keys, err := g.valid()
	if err != nil {
		return nil, err
	}
	if encrypted, err := jose.ParseEncryptedCompact(compact, keyAlgorithms, ciphers); err == nil {
		for _, key := range keys {
			if kid := header.text("kid"); key.Use != "enc" || kid != "" && kid != key.KeyID {
				continue
			}
			if plain, err := encrypted.Decrypt(key.Key); err == nil {
				return plain, nil
			}
		}
	}
	return nil, faultf("jwe", "none of the keys at /.well-known/jwks.json decrypts the token")
}
