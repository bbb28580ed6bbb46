package secevent

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// itemEvent is the event type of an item that is not itself a token.
	itemEvent = "https://xmppgrid.dev/events/item"
	// originClaim says where a token of the Grid's came from.
	originClaim = "https://xmppgrid.dev/claims/origin"
)

// tokenFor returns what the receiver is sent for an item. It goes by the item and
// not by the topic's type, which may have changed since.
func (st *stream) tokenFor(d *topics.Delivery) (string, error) {
	item, err := wire.Parse(slices.Concat([]byte("<item"+d.Scope+">"), d.Payload, []byte("</item>")))
	if err != nil {
		return "", err
	}
	// The receiver knows nothing of the topic's own label.
	root, labelName := item.First(), cmp.Or(d.Rules.Covering(d.Topic, d.Label), d.Rules.Catalog.Get(d.Label)).Name
	jti := sha256.Sum256([]byte(d.UID + "\x00" + d.Topic.Node + "\x00" + st.platform))
	origin := map[string]any{"topic": d.Topic.Node, "item": d.Item, "publisher": d.Publisher, "label": labelName}
	claims := map[string]any{
		"iss": "https://" + d.Rules.Domain, "aud": st.to.Audience, "iat": time.Now().Unix(), "jti": hex.EncodeToString(jti[:16]), originClaim: origin,
	}
	original, notToken := payload.Claims(root.Text())
	if notToken != nil || !root.Is(payload.NSSET, "set") {
		event, err := wrap(d, root)
		if err != nil {
			return "", err
		}
		event["label"] = labelName
		claims["events"], claims["toe"] = map[string]any{itemEvent: event}, time.UnixMicro(d.At).Unix()
		return st.keys.sign(claims)
	}
	if st.to.PassThrough {
		return strings.TrimSpace(root.Text()), nil
	}
	for name, value := range original {
		switch name {
		case "events", "sub", "sub_id", "txn", "toe":
			claims[name] = value
		case "iss", "jti", "iat":
			origin[name] = value
		}
	}
	// Any platform that may publish can publish a token that names any issuer.
	var issuer string
	m := d.Rules.Member(d.Publisher)
	origin["iss_granted"] = json.Unmarshal(original["iss"], &issuer) == nil && m != nil && m.Transmitter != nil && m.Transmitter.Issuer == issuer
	return st.keys.sign(claims)
}

func wrap(d *topics.Delivery, root *wire.Element) (map[string]any, error) {
	event := map[string]any{"topic": d.Topic.Node, "id": d.Item, "namespace": root.Name.Space}
	if root.Is(payload.NSJSON, "json") {
		event["media_type"], event["content"] = "application/json", root.Text()
		return event, nil
	}
	document, err := wire.Standalone(d.Payload, d.Scope)
	event["media_type"], event["content"] = "application/xml", string(document)
	return event, err
}
