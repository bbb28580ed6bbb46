package secevent

import (
	"context"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

func TestKnownKeysServeWithoutWaitingWhileTheirURLIsFailing(t *testing.T) {
	silent := httptest.NewTLSServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	defer silent.Close()
	from := &policy.Transmitter{JWKSURL: silent.URL, CAs: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: silent.Certificate().Raw}))}
	public, private, _ := ed25519.GenerateKey(nil)
	signer, _ := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: private}, nil)
	signed, _ := signer.Sign([]byte("{}"))
	compact, _ := signed.CompactSerialize()
	token, err := parse([]byte(compact), nil)
	if err != nil {
		t.Fatal(err)
	}
	sets := newKeySets()
	defer sets.close()
	set := sets.get(sourceOf(from))
	set.keys, set.fetched, set.failure = []jose.JSONWebKey{{Key: public}}, time.Now().Add(-2*keysFresh), errors.New("no answer")

	impatient, cancel := context.WithCancel(t.Context())
	cancel() // any wait would fail
	if verified, _ := sets.verify(impatient, from, token); verified {
		t.Fatal("a failure of long ago let a key pass that may have been withdrawn")
	}
	set.mu.Lock()
	set.tried = time.Now()
	set.mu.Unlock()
	for range 2 * fetchBurst {
		if verified, err := sets.verify(impatient, from, token); !verified {
			t.Fatalf("the token was not verified: %v", err)
		}
	}
	if used := fetchBurst - int(set.fetches.Tokens()); used != 1 {
		t.Fatalf("%d fetches were started, where one should serve all", used)
	}
}
