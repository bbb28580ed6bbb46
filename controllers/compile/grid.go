package compile

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"k8s.io/utils/ptr"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

func (c *compiler) compileGrid() {
	spec := &c.Grid.Spec
	c.Policy = &policy.Policy{
		Grid: string(c.Grid.UID), Domain: Domain(spec.Domain), Limits: limits(spec.Limits),
		TopicDefaults: policy.DefaultTopicConfig(), ClientCAs: c.CAs, TokenKeyRevision: spec.Tokens.KeyRevision,
	}
	v := VerdictOn(c.Grid, c.Now)
	v.Problem = cmp.Or(c.compileCatalog(), c.compileClientCAs(), c.compileTopicDefaults(), c.compilePeers(), c.checkDatabase())
	c.Verdicts[Ref{Grid, c.Grid.Name}] = v
}

// Domain returns a domain as it appears in normalised JIDs.
func Domain(domain v1alpha1.Domain) string {
	if address, err := policy.ParseJID(string(domain)); err == nil {
		return address.String()
	}
	return string(domain)
}

func limits(spec v1alpha1.Limits) policy.Limits {
	l := policy.DefaultLimits()
	if spec.MaxStanzaSize != nil {
		l.MaxStanzaSize = int(spec.MaxStanzaSize.Value())
	}
	for into, from := range map[*int]*int32{
		&l.PublishRate: spec.PublishRate, &l.ConnectionsPerPlatform: spec.ConnectionsPerPlatform,
		&l.TopicsPerPlatform: spec.TopicsPerPlatform, &l.PageSize: spec.PageSize,
	} {
		if from != nil {
			*into = int(*from)
		}
	}
	return l
}

// ReasonBadSecurityPolicy is the Problem.Reason of a Grid whose catalog is faulty.
const ReasonBadSecurityPolicy = "InvalidSecurityPolicy"

// compileCatalog falls back on the last valid catalog. Dropping labels instead
// would make subscribers pass over their items for good.
func (c *compiler) compileCatalog() (problem Problem) {
	for _, candidate := range []*v1alpha1.SecurityPolicy{c.Grid.Spec.SecurityPolicy, c.Grid.Status.SecurityPolicy, nil} {
		var err error
		c.Policy.Labels = labelPolicy(candidate)
		if c.catalog, err = label.NewCatalog(c.Policy.Labels); err == nil {
			break
		}
		problem = cmp.Or(problem, Fault(ReasonBadSecurityPolicy, "spec.securityPolicy", "%s", err))
	}
	return problem
}

func labelPolicy(spec *v1alpha1.SecurityPolicy) label.Policy {
	if spec == nil {
		return label.TLP()
	}
	p := label.Policy{ID: spec.ID, Default: string(spec.DefaultLabel)}
	for _, l := range spec.Labels {
		p.Labels = append(p.Labels, label.Definition{
			Name: string(l.Name), Classification: int(ptr.Deref(l.Classification, 0)), ESS: l.ESS, Foreground: l.Foreground, Background: l.Background,
		})
	}
	return p
}

func (c *compiler) compileClientCAs() Problem {
	bundle, problem := caBundle("spec.tls.clientCABundle", c.Grid.Spec.TLS.ClientCABundle)
	c.Policy.ClientCAs += bundle
	return problem
}

// caBundle checks a PEM bundle, and returns it in a normal form.
func caBundle(field, text string) (string, Problem) {
	if text == "" {
		return "", Problem{}
	}
	certificates, err := Certificates([]byte(text))
	if err != nil {
		return "", Fault("InvalidCABundle", field, "%s", err)
	}
	return strings.Join(certificates, ""), Problem{}
}

// Certificates splits a PEM bundle, and returns each certificate as clean PEM.
// Indentation and a byte-order mark, which pasting leaves behind, are passed over.
func Certificates(bundle []byte) ([]string, error) {
	var lines, certificates []string
	for line := range strings.Lines(string(bundle)) {
		lines = append(lines, strings.Trim(line, " \t\r\n\uFEFF"))
	}
	text := strings.Join(lines, "\n")
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			return nil, fmt.Errorf("it holds a %.40q, and takes only certificates", block.Type)
		}
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			return nil, fmt.Errorf("certificate %d: %w", len(certificates)+1, err)
		}
		certificates = append(certificates, string(pem.EncodeToMemory(block)))
	}
	if len(certificates) == 0 || len(certificates) != strings.Count(text, "-----BEGIN") {
		return nil, errors.New("it must be whole PEM certificates, each from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----")
	}
	return certificates, nil
}

func (c *compiler) compileTopicDefaults() Problem {
	spec := c.Grid.Spec.TopicDefaults
	return setTypeAndModel(&c.Policy.TopicDefaults, "spec.topicDefaults", spec.PayloadType, spec.AccessModel)
}

func (c *compiler) checkDatabase() (problem Problem) {
	if database := c.Grid.Spec.Storage.Postgres; database != nil {
		_, problem = c.secret("spec.storage.postgres.secretRef", database.SecretRef)
	}
	return problem
}
