package operator_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestEveryWayOfRevokingCutsOffForGood(t *testing.T) {
	s := working(t)
	for _, way := range []struct {
		name         string
		revoke, lift func()
	}{
		{"revoked", func() { s.apply(theConsumer + ", revoked: true") }, func() {}},
		{"expiresAt", func() {
			s.apply(theConsumer + ", expiresAt: '" + time.Now().Add(2*time.Second).UTC().Format(time.RFC3339) + "'")
		}, func() {}},
		{"deleted", func() { s.kubectl("delete", "grant", "consumer") }, func() {}},
		{
			"annotation", func() { s.kubectl("annotate", "grant", "consumer", v1alpha1.RevokedAnnotation+"=") },
			func() { s.kubectl("annotate", "grant", "consumer", v1alpha1.RevokedAnnotation+"-") },
		},
	} {
		t.Log(way.name)
		old := s.secretOf("consumer")
		live := s.subscribe(s.connect("consumer"))
		if way.revoke(); way.name != "deleted" {
			s.await("PlatformGrant consumer", "Revoked")
			s.await("PlatformGrant consumer", "Ready")
		}
		s.publish("after " + way.name)
		s.refused(old)
		if id, err := s.next(live); !errors.Is(err, client.ErrNotAuthorized) {
			t.Fatalf("the live connection got %q, %v", id, err)
		}
		Lacks(t, s.kubectl("get", "secrets,certificates", "-o", "name"), "consumer")

		way.lift()
		s.apply(theConsumer)
		s.await("PlatformGrant consumer", "Ready", "enforces the grant")
		s.refused(old)
		fresh := s.subscribe(s.connect("consumer"))
		s.publish("fresh")
		id, _ := s.next(fresh)
		Equal(t, id, "fresh")
	}
	s.awaitEvent("involvedObject.name=consumer", "every broker has shut the platform out")
}

func TestNothingIsConfirmedWhileTheBrokerCannotEnforceItAndOtherGridsCarryOn(t *testing.T) {
	s, other := working(t), working(t)
	old := s.secretOf("consumer")
	s.broker().Signal(syscall.SIGSTOP)
	s.apply(theConsumer + ", revoked: true")
	s.kubectl("delete", "grant", "provider", "--wait=false")

	other.apply(theConsumer + ", revoked: true")
	other.await("PlatformGrant consumer", "Revoked")

	s.await("PlatformGrant consumer", "Reconciling", "soc-broker-0")
	s.await("PlatformGrant provider", "Reconciling", "soc-broker-0")
	s.await("Topic t", "Ready")
	if _, err := s.condition("PlatformGrant consumer", "Revoked"); err == nil {
		t.Fatal("the status says Revoked, and the broker has not heard of it")
	}
	s.broker().Signal(syscall.SIGCONT)
	s.await("PlatformGrant consumer", "Revoked")
	s.refused(old)
	s.awaitGone("provider", &v1alpha1.PlatformGrant{})
}

func TestAFaultyGridEditHoldsUpNoRevocation(t *testing.T) {
	s := working(t)
	s.apply(theGrid + " tls: {issuerRef: {name: typo}, clientCABundle: nonsense}")
	s.await("Grid soc", "Stalled", "spec.tls.clientCABundle")
	old := s.secretOf("consumer")
	s.apply(theConsumer + ", revoked: true")
	s.await("PlatformGrant consumer", "Revoked")
	s.refused(old)
	s.publish("still works")
}

func TestLosingTheOperatorsOrTheBrokersKeyHoldsUpNoRevocation(t *testing.T) {
	s := working(t)
	revoke := func(grant string) {
		name, _, _ := strings.Cut(grant, ":")
		old := s.secretOf(strings.TrimPrefix(name, "PlatformGrant "))
		s.apply(grant + ", revoked: true")
		s.await(name, "Revoked")
		s.refused(old)
	}
	// The stand-in kubelet cannot refresh a file while a folder has its temporary name.
	mounts := filepath.Join(s.cluster.Dir, string(get(s, "soc-broker-0", &corev1.Pod{}).UID))
	obstacle := filepath.Join(mounts, "admin", "tls.crt~")
	Must(t, os.Mkdir(obstacle, 0o700))
	s.kubectl("delete", "secret", "soc-broker-admin")
	reissued := eventually(s, "soc-broker-admin", func(now *corev1.Secret) bool { return len(now.Data["tls.crt"]) > 0 })
	revoke(theConsumer)

	Must(t, os.Remove(obstacle))
	Eventually(t, func() error {
		if mounted, err := os.ReadFile(filepath.Join(mounts, "admin", "tls.crt")); !bytes.Equal(mounted, reissued.Data["tls.crt"]) {
			return errors.Join(err, errors.New("the pod still has the old certificate"))
		}
		return nil
	})
	s.broker().Kill() // after which only the new key is accepted
	s.ready("Topic later: payloadType: JSON")

	s.apply(theGrid + " tls: {issuerRef: {name: typo}}")
	s.await("Grid soc", "Reconciling", "typo")
	s.kubectl("delete", "secret", "soc-broker-tls")
	revoke(theProvider)
}

func TestRevokingEitherOfTwoGrantsShutsTheJIDOut(t *testing.T) {
	s := working(t)
	const twin = "PlatformGrant twin: jid: consumer@grid.example"
	s.apply(twin)
	s.await("PlatformGrant twin", "Stalled", `older PlatformGrant "consumer"`)
	old := s.secretOf("consumer")
	s.connect("consumer")
	s.apply(twin + ", revoked: true")
	s.await("PlatformGrant twin", "Revoked")
	s.refused(old)
	s.await("PlatformGrant consumer", "Stalled", `"twin"`)
}
