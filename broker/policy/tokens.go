package policy

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"

	"github.com/go-jose/go-jose/v4"
)

// Dialect is a version of SET push.
type Dialect string

// The dialects.
const (
	RFC8935 Dialect = "RFC8935"
	Draft00 Dialect = "Draft00"
)

// Transmitter is how a platform pushes Security Event Tokens to the Grid.
type Transmitter struct {
	Issuer   string `json:"issuer"`
	Audience string `json:"audience"`
	JWKS     string `json:"jwks,omitempty"`
	JWKSURL  string `json:"jwksURL,omitempty"`
	CAs      string `json:"cas,omitempty"`
	// TokenHash is HashToken of its bearer token.
	TokenHash  string   `json:"tokenHash,omitempty"`
	Dialect    Dialect  `json:"dialect"`
	EventTypes []string `json:"eventTypes,omitempty"`
}

// HasKeys reports whether its tokens must be signed.
func (t *Transmitter) HasKeys() bool { return t.JWKS != "" || t.JWKSURL != "" }

// Allows reports whether it may send events of the given type.
func (t *Transmitter) Allows(eventType string) bool {
	_, listed := firstMatch(t.EventTypes, eventType)
	return listed || len(t.EventTypes) == 0
}

// Receiver is where the Grid pushes a platform's events. With no URL its
// subscriptions collect, and nothing is sent.
type Receiver struct {
	URL         string   `json:"url,omitempty"`
	Topics      []string `json:"topics"`
	Audience    string   `json:"audience"`
	CAs         string   `json:"cas,omitempty"`
	Token       string   `json:"token,omitempty"`
	PassThrough bool     `json:"passThrough,omitempty"`
}

// Receives returns the topics that are pushed to a platform.
func (m *Member) Receives() []string {
	if m == nil || m.Receiver == nil {
		return nil
	}
	return m.Receiver.Topics
}

// HashToken returns what a Policy holds of a transmitter's bearer token.
func HashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// TransmitterWithToken returns the platform that has the bearer token, or nil.
func (r *Rules) TransmitterWithToken(token string) *Member { return r.byToken[HashToken(token)] }

// TransmittersBySignature returns the platforms that a signature of the issuer is
// enough for: those that have keys, and no bearer token to show.
func (r *Rules) TransmittersBySignature(issuer string) []*Member { return r.byIssuer[issuer] }

func (r *Rules) indexTransmitter(m *Member) {
	switch t := m.Transmitter; {
	case t == nil:
	case t.TokenHash != "":
		r.byToken[t.TokenHash] = m
	case t.HasKeys():
		r.byIssuer[t.Issuer] = append(r.byIssuer[t.Issuer], m)
	}
}

// maxKeys bounds the signatures that checking one token can cost.
const maxKeys = 32

// ParseKeys returns the keys of a JWK Set that can verify a signature. As RFC 7517
// §5 asks, it passes over those that it does not understand.
func ParseKeys(jwks []byte) ([]jose.JSONWebKey, error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(jwks, &set); err != nil {
		return nil, errors.New(`it is not a JWK Set: a JSON object with a "keys" array`)
	}
	var keys []jose.JSONWebKey
	for _, encoded := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(encoded) != nil {
			continue
		} else if !key.IsPublic() {
			return nil, errors.New("it holds a private or symmetric key; give only public keys")
		}
		if rsaKey, isRSA := key.Key.(*rsa.PublicKey); key.Use != "enc" && (!isRSA || rsaKey.N.BitLen() >= 2048) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no usable signing key: EC, Ed25519, or RSA of at least 2048 bits")
	}
	return slices.Clip(keys[:min(len(keys), maxKeys)]), nil
}
