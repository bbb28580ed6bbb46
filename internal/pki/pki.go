// Package pki issues certificates like cert-manager's for a Grid, where there is
// no cluster to do it.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"net"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

const lifetime = 10 * 365 * 24 * time.Hour

// Pair is a certificate with its key.
type Pair struct {
	tls.Certificate
	CertPEM, KeyPEM []byte
}

// Load parses a Pair.
func Load(certPEM, keyPEM []byte) (*Pair, error) {
	certificate, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, err
	}
	return &Pair{certificate, certPEM, keyPEM}, nil
}

// Pin returns how a Policy names the Pair's key.
func (p *Pair) Pin() string { return policy.Pin(p.Leaf) }

// NewCA makes a self-signed CA.
func NewCA(name string) (*Pair, error) {
	return (*Pair)(nil).Issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, KeyUsage: x509.KeyUsageCertSign,
	})
}

// Server returns the template of a broker's certificate, which is also valid on loopback.
func Server(domain string, moreNames ...string) *x509.Certificate {
	return &x509.Certificate{
		Subject:     pkix.Name{CommonName: domain},
		DNSNames:    append([]string{domain, policy.ServiceOf(domain), "localhost"}, moreNames...),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
}

// Platform returns the template of a certificate with the given XMPP addresses.
func Platform(jids ...string) *x509.Certificate {
	names := make([]asn1.RawValue, len(jids))
	for i, jid := range jids {
		// Neither call can fail on these types.
		names[i].FullBytes, _ = asn1.MarshalWithParams(policy.OtherName{Type: policy.OIDXMPPAddr, Value: jid}, "tag:0")
	}
	value, _ := asn1.Marshal(names)
	return &x509.Certificate{
		Subject:         pkix.Name{CommonName: jids[0]},
		ExtraExtensions: []pkix.Extension{{Id: policy.OIDSubjectAltName, Value: value}},
		ExtKeyUsage:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
}

// Issue signs a template for a new key. A nil receiver makes it self-signed.
func (p *Pair) Issue(template *x509.Certificate) (*Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template.KeyUsage |= x509.KeyUsageDigitalSignature
	if template.BasicConstraintsValid, template.NotBefore = true, time.Now().Add(-time.Hour); template.NotAfter.IsZero() {
		template.NotAfter = time.Now().Add(lifetime)
	}
	parent, signer := template, any(key)
	if p != nil {
		parent, signer = p.Leaf, p.PrivateKey
	}
	der, certErr := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	return Load(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}
