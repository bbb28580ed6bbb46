package label_test

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/label"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func ess(hexDER string) string {
	der, _ := hex.DecodeString(strings.ReplaceAll(hexDER, " ", ""))
	return base64.StdEncoding.EncodeToString(der)
}

const (
	orchid = "3008 800129 a103020101"
	tulip  = "3008 800129 a103020102"
)

func catalog(t *testing.T) *label.Catalog {
	c, err := label.NewCatalog(label.Policy{ID: "1.1", Default: "U", Labels: []label.Definition{
		{Name: "U"}, {Name: "S", Classification: 4}, {Name: "TS", Classification: 5},
		{Name: "S ORCHID", ESS: ess("3112 020104 060129 310a" + orchid)},
		{Name: "S BOTH", ESS: ess("311c 020104 060129 3114" + orchid + tulip)},
	}})
	Must(t, err)
	return c
}

func TestLabelsMatchByPolicyClassificationAndCategories(t *testing.T) {
	c := catalog(t)
	for encoded, want := range map[string]string{
		"MQYCAQQGASk=":                   "S",
		"MQMGASk=":                       "U",
		ess("3106 060129 020104"):        "S",
		ess("3109 020104 060129 0c0141"): "S",
		ess("311c 020104 060129 3114" + tulip + orchid): "S BOTH",
		ess("3112 020104 060129 310a" + tulip):          "not in this grid's catalog",
		ess("3109 020104 020101 060129"):                "not a DER",
		ess("3106 020104 060129 00"):                    "not a DER",
		ess("3108 020104 060129 3100"):                  "not a DER",
		ess("3106 0201ff 060129"):                       "not a DER",
		ess("3103 020104"):                              "names no security policy",
		ess("3106 020104 06012a"):                       "no ESS label is given under",
	} {
		if l, err := c.Resolve([]string{encoded}); err != nil {
			Contains(t, err.Error(), want)
		} else {
			Equal(t, l.Name, want)
		}
	}
}

func TestUpToLeavesOutLabelsWithCategories(t *testing.T) {
	c := catalog(t)
	top, withOrchid := c.Labels[2], c.Labels[3]
	Equal(t, fmt.Sprint(c.Names(c.UpTo(top))), "[U S TS]")
	Equal(t, fmt.Sprint(c.Names(c.UpTo(withOrchid))), "[U S S ORCHID]")
	Equal(t, c.Join(c.Labels[0], withOrchid), withOrchid)
	Equal(t, c.Join(top, withOrchid), nil)
}

// Stored items hold these IDs, and peers compare these encodings.
func TestTLPLabelsNeverChange(t *testing.T) {
	c, err := label.NewCatalog(label.TLP())
	Must(t, err)
	var all []string
	for _, l := range c.Labels {
		resolved, err := c.Resolve([]string{l.ESS})
		Must(t, err)
		Equal(t, resolved, l)
		all = append(all, fmt.Sprintf("%x", int64(l.ID)))
	}
	Equal(t, c.Default.ESS+" "+strings.Join(all, " "), "MRkCAQEGFGmC2pSQoO3XspDJj66A58uu2sgr 710552df6d8f7399 6009807a254289e5 65a9fac5595114f3 56c7f92e7aed729f 5b42362eee3474b7")
}

func TestAFaultyCatalogSaysWhatIsWrong(t *testing.T) {
	for want, labels := range map[string][]label.Definition{
		`same classification and categories as "A"`: {{Name: "A", Classification: 4}, {Name: "B", ESS: "MQYCAQQGASk="}},
		"under policy 1.2":                          {{Name: "A", ESS: ess("3103 06012a")}},
		"its labels are B":                          {{Name: "B"}},
	} {
		_, err := label.NewCatalog(label.Policy{ID: "1.1", Default: "A", Labels: labels})
		Contains(t, fmt.Sprint(err), want)
	}
}
