//go:build interop

package interop_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// claimSets returns one of our own, and the public samples where they are at hand.
func claimSets(t *testing.T) []string {
	files := []string{filepath.Join(process.Root(), "docs", "examples", "session-revoked.json")}
	if dir := os.Getenv("XMPPGRID_SAMPLES"); dir != "" {
		samples, err := filepath.Glob(filepath.Join(dir, "set", "*.json"))
		Must(t, err)
		Equal(t, len(samples) > 0, true)
		files = append(files, samples...)
	}
	return files
}

// serverIn writes NAME.crt and NAME.key for a domain, and returns their CA.
func serverIn(t *testing.T, dir, name, domain string) []byte {
	ca, err := pki.NewCA(name)
	Must(t, err)
	server, err := ca.Issue(pki.Server(domain))
	Must(t, err)
	Must(t, errors.Join(os.WriteFile(filepath.Join(dir, name+".crt"), server.CertPEM, 0o600), os.WriteFile(filepath.Join(dir, name+".key"), server.KeyPEM, 0o600)))
	return ca.CertPEM
}

func TestJWCryptoSignsForTheBrokerAndVerifiesWhatItSends(t *testing.T) {
	state, files, httpsPort, receiver := t.TempDir(), claimSets(t), Port(process.FreeAddress()), process.FreeAddress()
	python(t, "with_jwcrypto.py", "keygen", state)
	keys, err := os.ReadFile(filepath.Join(state, "idp-public.json"))
	Must(t, err)
	manifests := resource("Grid", "soc", "") + resource("Topic", "signals", "payloadType: SET") + resource("PlatformGrant", "receiver",
		fmt.Sprintf("subscribe: [signals], receiver: {url: 'https://%s/events', audience: 'https://app.example', topics: [signals], caBundle: %q}",
			receiver, serverIn(t, state, "app", "app.example")))
	for i, file := range files {
		var claims struct{ Iss, Aud string }
		data, err := os.ReadFile(file)
		Must(t, errors.Join(err, json.Unmarshal(data, &claims)))
		manifests += resource("PlatformGrant", fmt.Sprint("idp-", i), fmt.Sprintf("publish: [signals], transmitter: {issuer: %q, audience: %q, jwks: %q}", claims.Iss, claims.Aud, keys))
	}
	startGrid(t, state, manifests, "--http-port", httpsPort)
	python(t, "with_jwcrypto.py", append([]string{"exchange", state, httpsPort, Port(receiver)}, files...)...)
}
