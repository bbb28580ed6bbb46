package label

import (
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
)

// Names of the labels of the Traffic Light Protocol 2.0.
const (
	TLPClear       = "TLP:CLEAR"
	TLPGreen       = "TLP:GREEN"
	TLPAmber       = "TLP:AMBER"
	TLPAmberStrict = "TLP:AMBER+STRICT"
	TLPRed         = "TLP:RED"
)

// TLPPolicyID identifies TLP 2.0 in ESS labels. Stored items depend on it.
const TLPPolicyID = "2.25.230060948657834589899585918148982252587"

// Policy defines a Catalog.
type Policy struct {
	ID      string       `json:"id"`
	Default string       `json:"default"`
	Labels  []Definition `json:"labels"`
}

// Definition gives a label either by its classification or as base64 ESS.
type Definition struct {
	Name           string `json:"name"`
	Classification int    `json:"classification,omitempty"`
	ESS            string `json:"ess,omitempty"`
	Foreground     string `json:"foreground,omitempty"`
	Background     string `json:"background,omitempty"`
}

// TLP returns the policy of a Grid that configures none.
func TLP() Policy {
	return Policy{ID: TLPPolicyID, Default: TLPClear, Labels: []Definition{
		{Name: TLPClear, Classification: 1, Foreground: "#FFFFFF", Background: "#000000"},
		{Name: TLPGreen, Classification: 2, Foreground: "#33FF00", Background: "#000000"},
		{Name: TLPAmber, Classification: 3, Foreground: "#FFC000", Background: "#000000"},
		{Name: TLPAmberStrict, Classification: 4, Foreground: "#FFC000", Background: "#000000"},
		{Name: TLPRed, Classification: 5, Foreground: "#FF2B2B", Background: "#000000"},
	}}
}

// Catalog is the closed list of labels that a Grid knows. It is immutable.
type Catalog struct {
	Labels  []*Label // in the order they were defined
	All     Set
	Default *Label

	policy x509.OID
	byID   map[ID]*Label
	byName map[string]*Label
}

// NewCatalog checks a Policy and indexes it.
func NewCatalog(p Policy) (*Catalog, error) {
	oid, err := x509.ParseOID(p.ID)
	if err != nil {
		return nil, fmt.Errorf("id %q is not an object identifier such as 1.3.6.1", p.ID)
	}
	c := &Catalog{policy: oid, byID: map[ID]*Label{}, byName: map[string]*Label{}}
	for _, d := range p.Labels {
		if err := c.add(d); err != nil {
			return nil, fmt.Errorf("label %q: %w", d.Name, err)
		}
	}
	if c.Default, err = c.Named(p.Default); err != nil {
		return nil, fmt.Errorf("defaultLabel: %w", err)
	}
	return c, nil
}

func (c *Catalog) add(d Definition) error {
	meaning := ess{policy: c.policy, classification: d.Classification}
	if d.ESS != "" {
		var err error
		if meaning, err = parseESS(d.ESS); err != nil {
			return err
		}
	}
	if !meaning.policy.Equal(c.policy) {
		return fmt.Errorf("it is under policy %s, not %s", meaning.policy, c.policy)
	}
	der := meaning.der()
	l := &Label{
		ID: idOf(der), Name: d.Name, ESS: base64.StdEncoding.EncodeToString(der),
		Foreground: d.Foreground, Background: d.Background, meaning: meaning,
	}
	if twin := c.byID[l.ID]; twin != nil {
		return fmt.Errorf("it has the same classification and categories as %q", twin.Name)
	}
	if c.byName[l.Name] != nil {
		return errors.New("the name is used twice")
	}
	c.Labels, c.All = append(c.Labels, l), c.All.Union(Set{l.ID})
	c.byID[l.ID], c.byName[l.Name] = l, l
	return nil
}

// Get returns the label with the given ID, or nil if the catalog lacks it.
func (c *Catalog) Get(id ID) *Label { return c.byID[id] }

// Named returns the label with the given name. Its error lists the catalog, so
// it is for administrators and not for platforms.
func (c *Catalog) Named(name string) (*Label, error) {
	if l := c.byName[name]; l != nil {
		return l, nil
	}
	return nil, fmt.Errorf("label %q is not in the Grid; its labels are %s", name, strings.Join(c.Names(c.All), ", "))
}

// In returns the labels of the set that are in the catalog, in catalog order.
func (c *Catalog) In(set Set) []*Label {
	var labels []*Label
	for _, l := range c.Labels {
		if set.Has(l.ID) {
			labels = append(labels, l)
		}
	}
	return labels
}

// Names returns the names of the labels in the set, in catalog order.
func (c *Catalog) Names(set Set) []string {
	var names []string
	for _, l := range c.In(set) {
		names = append(names, l.Name)
	}
	return names
}

// UpTo returns top and the labels at or below its classification that have no
// categories.
func (c *Catalog) UpTo(top *Label) Set {
	ids := []ID{top.ID}
	for _, l := range c.Labels {
		if len(l.meaning.categories) == 0 && top.Dominates(l) {
			ids = append(ids, l.ID)
		}
	}
	return NewSet(ids...)
}

// Join returns the least restrictive label that dominates both a and b, or nil
// if the catalog has none.
func (c *Catalog) Join(a, b *Label) *Label {
	var least *Label
	for _, l := range c.Labels {
		if l.Dominates(a) && l.Dominates(b) && (least == nil || least.Dominates(l)) {
			least = l
		}
	}
	return least
}

// Resolve finds the one label that a primary ESS label and its equivalents
// (XEP-0258 §3) stand for. Those under other policies are passed over, but at
// least one must be under this one, and all that are must agree.
func (c *Catalog) Resolve(encoded []string) (*Label, error) {
	var found *Label
	for _, text := range encoded {
		meaning, err := parseESS(text)
		if err != nil {
			return nil, err
		}
		if !meaning.policy.Equal(c.policy) {
			continue
		}
		l := c.byID[idOf(meaning.der())]
		if l == nil {
			return nil, fmt.Errorf("the label (%s) is not in this grid's catalog", meaning)
		}
		if found != nil && found != l {
			return nil, errors.New("the label and its equivalents disagree")
		}
		found = l
	}
	if found == nil {
		return nil, fmt.Errorf("no ESS label is given under this grid's security policy, %s", c.policy)
	}
	return found, nil
}
