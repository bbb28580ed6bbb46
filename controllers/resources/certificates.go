package resources

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	cmmeta "github.com/cert-manager/cert-manager/pkg/apis/meta/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// The keys of a platform's Secret, besides tls.crt and tls.key.
const (
	KeyCA      = "ca.crt"
	KeyJID     = "jid"
	KeyAddress = "address"
	KeyService = "service"
)

const (
	tenYears = 10 * 365 * 24 * time.Hour
	// maxCommonName is the upper bound of RFC 5280.
	maxCommonName = 64
)

// SelfSigner returns the Issuer of a Grid's own CA and of its admin certificate.
func SelfSigner(grid *v1alpha1.Grid) *certmanager.Issuer {
	return &certmanager.Issuer{ObjectMeta: gridMeta(grid, selfSigner(grid.Name)), Spec: certmanager.IssuerSpec{
		IssuerConfig: certmanager.IssuerConfig{SelfSigned: &certmanager.SelfSignedIssuer{}},
	}}
}

// CAIssuer returns the Issuer of a Grid that names none.
func CAIssuer(grid *v1alpha1.Grid) *certmanager.Issuer {
	return &certmanager.Issuer{ObjectMeta: gridMeta(grid, CA(grid.Name)), Spec: certmanager.IssuerSpec{
		IssuerConfig: certmanager.IssuerConfig{CA: &certmanager.CAIssuer{SecretName: CA(grid.Name)}},
	}}
}

// certificate keeps its key on renewal, so that a renewal changes no pin.
func certificate(meta metav1.ObjectMeta, issuer cmmeta.IssuerReference, commonName string, usages ...certmanager.KeyUsage) *certmanager.Certificate {
	template := meta.DeepCopy()
	return &certmanager.Certificate{ObjectMeta: meta, Spec: certmanager.CertificateSpec{
		SecretName: meta.Name, IssuerRef: issuer, CommonName: commonName,
		SecretTemplate: &certmanager.CertificateSecretTemplate{Labels: template.Labels, Annotations: template.Annotations},
		Subject:        &certmanager.X509Subject{Organizations: []string{"xmppgrid"}},
		Usages:         append(usages, certmanager.UsageDigitalSignature),
		PrivateKey:     &certmanager.CertificatePrivateKey{Algorithm: certmanager.ECDSAKeyAlgorithm, Size: 256, RotationPolicy: certmanager.RotationPolicyNever},
	}}
}

func localIssuer(name string) cmmeta.IssuerReference {
	return cmmeta.IssuerReference{Name: name, Kind: certmanager.IssuerKind, Group: certmanager.SchemeGroupVersion.Group}
}

// IssuerOf returns the issuer of a Grid's server and platform certificates.
func IssuerOf(grid *v1alpha1.Grid) cmmeta.IssuerReference {
	ref := grid.Spec.TLS.IssuerRef
	if ref == nil {
		return localIssuer(CA(grid.Name))
	}
	issuer := localIssuer(string(ref.Name))
	issuer.Kind, issuer.Group = cmp.Or(ref.Kind, issuer.Kind), cmp.Or(ref.Group, issuer.Group)
	return issuer
}

// CACertificate returns a Grid's own CA.
func CACertificate(grid *v1alpha1.Grid) *certmanager.Certificate {
	c := certificate(gridMeta(grid, CA(grid.Name)), localIssuer(selfSigner(grid.Name)), grid.Name+" grid CA", certmanager.UsageCertSign)
	c.Spec.IsCA, c.Spec.Duration = true, &metav1.Duration{Duration: tenYears}
	return c
}

// AdminCertificate returns what the operator shows to the broker. It is known by its key alone.
func AdminCertificate(grid *v1alpha1.Grid) *certmanager.Certificate {
	c := certificate(gridMeta(grid, AdminTLS(grid.Name)), localIssuer(selfSigner(grid.Name)), grid.Name+" grid operator", certmanager.UsageClientAuth)
	c.Spec.Duration = &metav1.Duration{Duration: tenYears}
	return c
}

// leaf names the key of the Grid's own CA in the subject. cert-manager does not
// reissue when a CA is replaced, but it does when the subject changes.
func leaf(meta metav1.ObjectMeta, grid *v1alpha1.Grid, caKey, commonName string, usages ...certmanager.KeyUsage) *certmanager.Certificate {
	if len(commonName) > maxCommonName {
		commonName = ""
	}
	c := certificate(meta, IssuerOf(grid), commonName, usages...)
	if caKey != "" {
		c.Spec.Subject.OrganizationalUnits = []string{"ca-" + ShortHash([]byte(caKey))}
	}
	return c
}

// ServerCertificate returns the broker's certificate. caKey is the pin of the
// Grid's own CA, or empty with an issuerRef.
func ServerCertificate(grid *v1alpha1.Grid, caKey string) *certmanager.Certificate {
	domain := string(grid.Spec.Domain)
	c := leaf(gridMeta(grid, ServerTLS(grid.Name)), grid, caKey, domain, certmanager.UsageServerAuth, certmanager.UsageClientAuth)
	c.Spec.DNSNames = []string{domain, policy.ServiceOf(domain)}
	if grid.Spec.TLS.IssuerRef == nil { // another issuer may refuse a name that is only valid in the cluster
		c.Spec.DNSNames = append(c.Spec.DNSNames, Broker(grid.Name)+"."+grid.Namespace+".svc")
	}
	for _, name := range grid.Spec.TLS.DNSNames {
		if !slices.Contains(c.Spec.DNSNames, name) {
			c.Spec.DNSNames = append(c.Spec.DNSNames, name)
		}
	}
	return c
}

// PlatformCertificate returns a grant's certificate. The common name serves where
// an issuer drops the otherName.
func PlatformCertificate(grid *v1alpha1.Grid, grant *v1alpha1.PlatformGrant, jid, caKey string) *certmanager.Certificate {
	commonName := jid
	if len(jid) > maxCommonName {
		commonName, _, _ = strings.Cut(jid, "@")
	}
	c := leaf(grantMeta(grant, IssuedName(grant)), grid, caKey, commonName, certmanager.UsageClientAuth)
	c.Spec.OtherNames = []certmanager.OtherName{{OID: policy.OIDXMPPAddr.String(), UTF8Value: jid}}
	return c
}

// SeedSecret returns the Secret of a grant's Certificate with only a key, which
// cert-manager then certifies.
func SeedSecret(grant *v1alpha1.PlatformGrant, key []byte) *corev1.Secret {
	return &corev1.Secret{
		ObjectMeta: grantMeta(grant, IssuedName(grant)), Type: corev1.SecretTypeTLS,
		Data: map[string][]byte{corev1.TLSPrivateKeyKey: key, corev1.TLSCertKey: {}},
	}
}

// Credentials returns the Secret that a platform mounts. issued is nil for a
// platform that brings its own credentials, and cas is what verifies the broker.
func Credentials(grid *v1alpha1.Grid, grant *v1alpha1.PlatformGrant, jid, cas string, issued *corev1.Secret) *corev1.Secret {
	secret := &corev1.Secret{ObjectMeta: grantMeta(grant, CredentialsName(grant)), Data: map[string][]byte{
		KeyCA: []byte(cas), KeyJID: []byte(jid),
		KeyAddress: []byte(Address(grid)), KeyService: []byte(policy.ServiceOf(string(grid.Spec.Domain))),
	}}
	if issued != nil {
		secret.Annotations[KeyRevisionAnnotation] = KeyRevision(grant)
		secret.Data[corev1.TLSCertKey], secret.Data[corev1.TLSPrivateKeyKey] = issued.Data[corev1.TLSCertKey], issued.Data[corev1.TLSPrivateKeyKey]
	}
	return secret
}

// KeyRevision returns the value of KeyRevisionAnnotation for a grant.
func KeyRevision(grant *v1alpha1.PlatformGrant) string {
	return strconv.Itoa(int(grant.Spec.Credentials.KeyRevision))
}
