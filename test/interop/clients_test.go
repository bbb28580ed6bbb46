//go:build interop

package interop_test

import (
	"testing"
)

func TestStockClientsFollowTheWorkflowOfRFC8600(t *testing.T) {
	const password = "credentials: {passwordSecretRef: {name: login, key: password}}"
	g := startGrid(t, t.TempDir(), resource("Grid", "soc", "")+
		resource("PlatformGrant", "provider", "createTopics: ['MILEHost-*']")+resource("PlatformGrant", "consumer", "")+
		resource("PlatformGrant", "scram-provider", "createTopics: ['MILEHost-*'], "+password)+resource("PlatformGrant", "scram-consumer", password)+
		"{apiVersion: v1, kind: Secret, metadata: {name: login}, stringData: {password: correct horse}}")

	t.Run("slixmpp with EXTERNAL", func(t *testing.T) { python(t, "with_slixmpp.py", g.state, g.port, "provider", "consumer", "EXTERNAL") })
	// The last of these runs over TLS 1.2, and the others over TLS 1.3.
	for _, mechanism := range []string{"default", "SCRAM-SHA-256-PLUS", "SCRAM-SHA-1-PLUS"} {
		t.Run("slixmpp with "+mechanism, func(t *testing.T) {
			python(t, "with_slixmpp.py", g.state, g.port, "scram-provider", "scram-consumer", mechanism, "correct horse")
		})
	}
	t.Run("aioxmpp", func(t *testing.T) {
		python(t, "with_aioxmpp.py", g.state, g.port, "scram-provider", "scram-consumer", "correct horse")
	})
}
