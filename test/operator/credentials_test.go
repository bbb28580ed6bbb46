package operator_test

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"testing"
	"testing/fstest"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

func certificateIn(s *space, secret *corev1.Secret) *x509.Certificate {
	pair, err := tls.X509KeyPair(secret.Data["tls.crt"], secret.Data["tls.key"])
	Must(s, err)
	return pair.Leaf
}

// renew does what cmctl renew does.
func (s *space) renew(name string) {
	s.kubectl("patch", "certificate", name, "--subresource=status", "--type=json", "-p",
		`[{"op":"add","path":"/status/conditions/-","value":{"type":"Issuing","status":"True","reason":"ManuallyTriggered"}}]`)
}

func TestRenewalKeepsTheKeyAndKeyRevisionReplacesIt(t *testing.T) {
	s := working(t)
	secret, old, broker := get(s, "consumer-grid", &corev1.Secret{}), s.secretOf("consumer"), s.broker()
	Equal(t, fmt.Sprint(slices.Sorted(maps.Keys(secret.Data))), "[address ca.crt jid service tls.crt tls.key]")
	Equal(t, string(secret.Data["address"]), "soc-broker."+s.name+".svc:5222")
	live := s.subscribe(s.connect("consumer"))

	first := certificateIn(s, secret)
	s.renew("soc-broker-tls")
	s.renew(resources.IssuedName(get(s, "consumer", &v1alpha1.PlatformGrant{})))
	renewed := eventually(s, "consumer-grid", func(now *corev1.Secret) bool { return !certificateIn(s, now).Equal(first) })
	Equal(t, policy.Pin(certificateIn(s, renewed)), policy.Pin(first))
	s.publish("a")
	id, _ := s.next(live)
	Equal(t, id, "a")

	s.ready(theConsumer + ", credentials: {keyRevision: 1}")
	s.refused(old)
	Equal(t, s.items(), "a")
	Equal(t, s.broker(), broker)
}

func TestAKeyThatWasReplacedWhileTheGrantWasStalledNeverComesBack(t *testing.T) {
	s := working(t)
	old := s.secretOf("consumer")
	s.apply(theConsumer + ", roles: [typo], credentials: {keyRevision: 1}")
	s.await("PlatformGrant consumer", "Stalled", `role "typo"`)
	s.ready(theConsumer)
	s.refused(old)
	s.connect("consumer")
}

func TestASecretRestoredWithItsGrantKeepsWorking(t *testing.T) {
	s := working(t)
	backup, old := get(s, "consumer-grid", &corev1.Secret{}), s.secretOf("consumer")
	s.kubectl("delete", "grant", "consumer")
	backup.ObjectMeta = metav1.ObjectMeta{Namespace: s.name, Name: backup.Name, Labels: backup.Labels, Annotations: backup.Annotations}
	Must(t, s.cluster.Create(t.Context(), backup))
	s.ready(theConsumer)
	_, err := s.tryConnect(old)
	Must(t, err)
}

func (s *space) addIssuer(name string) *pki.Pair {
	ca, err := pki.NewCA(name)
	Must(s, err)
	Must(s, s.cluster.Create(s.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: s.name, Name: name}, Data: map[string][]byte{"tls.crt": ca.CertPEM, "tls.key": ca.KeyPEM},
	}))
	s.apply("{apiVersion: cert-manager.io/v1, kind: Issuer, metadata: {name: " + name + "}, spec: {ca: {secretName: " + name + "}}}")
	return ca
}

func withKey(credentials fs.FS, pair *pki.Pair) fs.FS {
	files := maps.Clone(credentials.(fstest.MapFS))
	files["tls.crt"], files["tls.key"] = &fstest.MapFile{Data: pair.CertPEM}, &fstest.MapFile{Data: pair.KeyPEM}
	return files
}

func TestChangingTheIssuerTrustsBothCAsAndStillPinsKeys(t *testing.T) {
	s := working(t)
	before, broker := get(s, "consumer-grid", &corev1.Secret{}), s.broker()
	live, corporate := s.subscribe(s.connect("consumer")), s.addIssuer("corp-ca")
	s.ready(theGrid + " tls: {issuerRef: {name: corp-ca}}")
	for _, name := range []string{"provider-grid", "consumer-grid"} {
		eventually(s, name, func(now *corev1.Secret) bool {
			return certificateIn(s, now).CheckSignatureFrom(corporate.Leaf) == nil && bytes.Contains(now.Data["ca.crt"], corporate.CertPEM)
		})
	}
	s.publish("a")
	id, _ := s.next(live)
	Equal(t, id, "a")

	lagging, err := pki.Load(before.Data["tls.crt"], before.Data["tls.key"])
	Must(t, err)
	_, err = s.tryConnect(withKey(s.secretOf("consumer"), lagging))
	Must(t, err)
	impostor, err := corporate.Issue(pki.Platform("consumer@grid.example"))
	Must(t, err)
	s.refused(withKey(s.secretOf("consumer"), impostor))
	Equal(t, s.broker(), broker)
}

func TestAPlatformCanBringItsOwnCertificateOrAPassword(t *testing.T) {
	s := newSpace(t)
	ca, err := pki.NewCA("theirs")
	Must(t, err)
	own, err := ca.Issue(pki.Platform("own@grid.example"))
	Must(t, err)
	s.ready(fmt.Sprintf("%s tls: {clientCABundle: %q}", theGrid, ca.CertPEM), "PlatformGrant own: credentials: {publicKeys: ['"+own.Pin()+"']}")
	_, err = s.tryConnect(withKey(s.secretOf("own"), own))
	Must(t, err)

	s.apply("PlatformGrant scram: credentials: {passwordSecretRef: {name: login, key: password}}")
	s.await("PlatformGrant scram", "Reconciling", `Secret "login"`)
	for _, password := range []string{"first", "second"} {
		s.apply("{apiVersion: v1, kind: Secret, metadata: {name: login}, stringData: {password: " + password + "}}")
		s.await("PlatformGrant scram", "Ready")
		Eventually(t, func() error { _, err := s.tryConnect(s.secretOf("scram"), client.WithPassword(password)); return err })
	}
	s.refused(s.secretOf("scram"), client.WithPassword("first"))
	Lacks(t, s.kubectl("get", "certificates", "-o", "name"), "own", "scram")
}

func TestCredentialsAreDeliveredOnlyWhereANamespaceHasOptedIn(t *testing.T) {
	s, workload := working(t), newSpace(t)
	grant := theConsumer + ", credentials: {deliverTo: " + workload.name + "}"
	accept := func(from string) {
		s.kubectl("label", "--overwrite", "namespace", workload.name, v1alpha1.AcceptCredentialsLabel+"="+from)
	}
	s.apply(grant)
	for _, withdraw := range []func(){func() { accept("elsewhere") }, func() { s.apply(grant + ", revoked: true") }} {
		s.await("PlatformGrant consumer", "Reconciling", v1alpha1.AcceptCredentialsLabel+"="+s.name)
		workload.awaitGone("consumer-grid", &corev1.Secret{})
		accept(s.name)
		s.await("PlatformGrant consumer", "Ready")
		_, err := s.tryConnect(workload.secretOf("consumer"))
		Must(t, err)
		withdraw()
	}
	s.await("PlatformGrant consumer", "Revoked")
	Lacks(t, workload.kubectl("get", "secrets", "-o", "name"), "consumer")
}

func TestAFaultyReceiverHoldsUpNoCredentials(t *testing.T) {
	s := newSpace(t).ready(theGrid, theTopic)
	s.apply(theConsumer + ", receiver: {url: 'https://127.0.0.1:1/', topics: [t], bearerTokenSecretRef: {name: missing, key: token}}")
	s.await("PlatformGrant consumer", "Reconciling", `Secret "missing"`)
	s.connect("consumer")
}

func TestAGrantWhoseCertificateHasExpiredIsNotReady(t *testing.T) {
	s := newSpace(t)
	corporate := s.addIssuer("corp-ca")
	s.ready(theGrid+" tls: {issuerRef: {name: corp-ca}}", theConsumer)
	s.kubectl("delete", "issuer", "corp-ca")
	issued := get(s, resources.IssuedName(get(s, "consumer", &v1alpha1.PlatformGrant{})), &corev1.Secret{})
	leaf := certificateIn(s, issued)
	leaf.NotAfter = time.Now().Add(-time.Minute)
	der, err := x509.CreateCertificate(rand.Reader, leaf, corporate.Leaf, leaf.PublicKey, corporate.PrivateKey)
	Must(t, err)
	issued.Data["tls.crt"] = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	Must(t, s.cluster.Update(t.Context(), issued))
	s.await("PlatformGrant consumer", "Reconciling", "corp-ca")
}
