package policy

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"mellium.im/xmpp/jid"
)

// OIDXMPPAddr is id-on-xmppAddr (RFC 6120 §13.7.1.4).
var OIDXMPPAddr = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 8, 5}

// OIDSubjectAltName identifies the extension that holds an id-on-xmppAddr.
var OIDSubjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}

// Pin returns how a Policy names a certificate's key: "sha256:" and the hash of
// its SubjectPublicKeyInfo in hexadecimal.
func Pin(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return "sha256:" + hex.EncodeToString(sum[:])
}

// LeafOfPEM returns the first certificate of a PEM file.
func LeafOfPEM(data []byte) (*x509.Certificate, error) {
	block, _ := pem.Decode(data)
	if block == nil {
		return nil, errors.New("there is no PEM certificate")
	}
	return x509.ParseCertificate(block.Bytes)
}

// PinOfPEM is Pin for that certificate.
func PinOfPEM(data []byte) (string, error) {
	cert, err := LeafOfPEM(data)
	if err != nil {
		return "", err
	}
	return Pin(cert), nil
}

// ParseJID parses an address and normalises it for comparison (RFC 7622).
func ParseJID(text string) (jid.JID, error) {
	local, domain, resource, err := jid.SplitString(text)
	if err != nil {
		return jid.JID{}, err
	}
	address, err := jid.New(local, strings.ToLower(strings.TrimSuffix(domain, ".")), resource)
	if err == nil && strings.Contains("."+address.Domainpart()+".", "..") {
		return jid.JID{}, errors.New("the domain has an empty label")
	}
	return address, err
}

// Bare returns a normalised address without its resource.
func Bare(address string) string {
	bare, _, _ := strings.Cut(address, "/")
	return bare
}

// Identity is what a client certificate proves.
type Identity struct {
	// JIDs are the platforms that the certificate names and whose grants pin its key.
	JIDs []string
	// Expires is when the first certificate of the chain expires.
	Expires time.Time
}

// Identify checks a client certificate chain, leaf first. It must lead to a
// trusted CA, name a platform, and hold a key that the platform's grant pins.
// The error is for the audit log.
func (r *Rules) Identify(chain []*x509.Certificate, now time.Time) (Identity, error) {
	path, err := verify(chain, r.clientCAs, x509.ExtKeyUsageClientAuth, now)
	if err != nil {
		return Identity{}, err
	}
	soonest := slices.MinFunc(path, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	identity, pin := Identity{Expires: soonest.NotAfter}, Pin(chain[0])
	err = errors.New("the certificate names no XMPP address")
	for _, address := range r.addressesIn(chain[0]) {
		switch m := r.Member(address); {
		case m == nil:
			err = fmt.Errorf("no PlatformGrant is in force for %q", address)
		case !slices.Contains(m.Keys, pin):
			err = fmt.Errorf("PlatformGrant %q does not pin the key %s", m.Grant, pin)
		default:
			identity.JIDs = append(identity.JIDs, address)
		}
	}
	if len(identity.JIDs) == 0 {
		return Identity{}, err
	}
	return identity, nil
}

// verify returns the path from the leaf to a root.
func verify(chain []*x509.Certificate, roots *x509.CertPool, usage x509.ExtKeyUsage, now time.Time) ([]*x509.Certificate, error) {
	if len(chain) == 0 {
		return nil, errors.New("no certificate was presented")
	}
	intermediates := x509.NewCertPool()
	for _, cert := range chain[1:] {
		intermediates.AddCert(cert)
	}
	// crypto/x509 does not know otherName, so it leaves a critical extension that
	// holds nothing else unhandled. This package handles it.
	leaf := *chain[0]
	leaf.UnhandledCriticalExtensions = slices.DeleteFunc(slices.Clone(leaf.UnhandledCriticalExtensions), OIDSubjectAltName.Equal)
	paths, err := leaf.Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{usage}})
	if err != nil {
		return nil, err
	}
	return paths[0], nil
}

// addressesIn returns the bare JIDs in a certificate: its id-on-xmppAddr names,
// or else its common name, which may leave out the Grid's domain.
func (r *Rules) addressesIn(cert *x509.Certificate) []string {
	names := otherNames(cert, OIDXMPPAddr)
	if name := cert.Subject.CommonName; len(names) == 0 && name != "" {
		if !strings.Contains(name, "@") {
			name += "@" + r.Domain
		}
		names = []string{name}
	}
	var addresses []string
	for _, name := range names {
		if j, err := ParseJID(name); err == nil && !slices.Contains(addresses, j.Bare().String()) {
			addresses = append(addresses, j.Bare().String())
		}
	}
	return addresses
}

// OtherName is the ASN.1 form of an id-on-xmppAddr, under the implicit tag 0.
type OtherName struct {
	Type  asn1.ObjectIdentifier
	Value string `asn1:"explicit,tag:0,utf8"`
}

// otherNames returns the alternative names of one type.
func otherNames(cert *x509.Certificate, kind asn1.ObjectIdentifier) []string {
	var addresses []string
	for _, extension := range cert.Extensions {
		var names []asn1.RawValue
		if !extension.Id.Equal(OIDSubjectAltName) {
			continue
		}
		if _, err := asn1.Unmarshal(extension.Value, &names); err != nil {
			return nil
		}
		for _, name := range names {
			var other OtherName
			if _, err := asn1.UnmarshalWithParams(name.FullBytes, &other, "tag:0"); err == nil && other.Type.Equal(kind) {
				addresses = append(addresses, other.Value)
			}
		}
	}
	return addresses
}
