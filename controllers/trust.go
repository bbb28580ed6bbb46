package controllers

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// trustGrace keeps a CA for a while after the last certificate from it has been
// replaced, because pods see a changed Secret only a minute or two later.
const trustGrace = 10 * time.Minute

// trust follows the CAs and keys in the Secrets that cert-manager fills for a
// Grid. While an issuer is being changed, both its CAs are in use, and so trusted.
type trust struct {
	bundle string
	// until is when a CA that is out of use is next dropped, or zero.
	until time.Time

	// retiring maps a CA to the time it is dropped, which is zero while it is in use.
	retiring map[string]time.Time
	parsed   map[string]issued // by the Secret's name
}

// issued is what one version of a Secret says.
type issued struct {
	version, key string
	cas          []string
}

// update returns the pin of each grant's issued key, by the grant's name.
func (t *trust) update(ctx context.Context, o *operator, r compile.Resources) (map[string]string, error) {
	keys, parsed := map[string]string{}, map[string]issued{}
	read := func(name string) (key string, err error) {
		secret, err := o.cachedSecret(ctx, r.Grid.Namespace, name)
		if secret == nil {
			return "", err
		}
		if parsed[name] = t.parsed[name]; parsed[name].version != secret.ResourceVersion {
			parsed[name] = readIssued(secret)
		}
		return parsed[name].key, nil
	}
	_, err := read(resources.ServerTLS(r.Grid.Name))
	for _, grant := range r.Grants {
		if err == nil && compile.IssuesCertificate(r.Grid, grant) {
			keys[grant.Name], err = read(resources.IssuedName(grant))
		}
	}
	if err != nil {
		return nil, err
	}
	t.parsed = parsed
	t.retire(time.Now())
	return keys, nil
}

func (t *trust) retire(now time.Time) {
	next := map[string]time.Time{}
	for _, secret := range t.parsed {
		for _, ca := range secret.cas {
			next[ca] = time.Time{}
		}
	}
	t.until = time.Time{}
	for ca, at := range t.retiring {
		if at.IsZero() {
			at = now.Add(trustGrace)
		}
		if _, inUse := next[ca]; !inUse && at.After(now) {
			next[ca], t.until = at, earliest(t.until, at)
		}
	}
	t.retiring, t.bundle = next, strings.Join(slices.Sorted(maps.Keys(next)), "")
}

// readIssued gives no key for a Secret that does not hold a certificate yet.
func readIssued(secret *corev1.Secret) issued {
	found := issued{version: secret.ResourceVersion}
	found.key, _ = policy.PinOfPEM(secret.Data[corev1.TLSCertKey])
	found.cas, _ = compile.Certificates(secret.Data[resources.KeyCA])
	// Some issuers leave ca.crt out, and then the top of the chain has to serve.
	if chain, _ := compile.Certificates(secret.Data[corev1.TLSCertKey]); found.cas == nil && len(chain) > 1 {
		found.cas = chain[len(chain)-1:]
	}
	return found
}
