package secevent_test

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// push is a request that waits for the test to answer it.
type push struct {
	token, remote string
	header        http.Header
	answer        chan func(http.ResponseWriter)
	abandoned     <-chan struct{}
}

// receiver is a real HTTPS server that a platform's events are pushed to.
type receiver struct {
	*policy.Receiver
	g      *grid
	pushes chan push
}

func (g *grid) addReceiver(name string, nodes ...string) *receiver {
	r := &receiver{g: g, pushes: make(chan push)}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		p := push{string(body), request.RemoteAddr, request.Header, make(chan func(http.ResponseWriter), 1), request.Context().Done()}
		select {
		case r.pushes <- p:
		case <-request.Context().Done():
		}
		select {
		case answer := <-p.answer:
			answer(w)
		case <-request.Context().Done():
			panic(http.ErrAbortHandler) // returning would answer 200, which a closing client can still read
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	g.Cleanup(func() { g.Stop(); server.Close() })
	r.Receiver = &policy.Receiver{URL: server.URL + "/events", Topics: nodes, Audience: "https://app.example", CAs: casOf(server), Token: "t0ken"}
	g.Platform(name).Receiver = r.Receiver
	g.Grant(name, "subscribe *")
	return r
}

func (r *receiver) next() push {
	r.g.Helper()
	select {
	case p := <-r.pushes:
		return p
	case <-time.After(time.Minute):
		r.g.Fatalf("nothing was pushed")
		return push{}
	}
}

func (p push) reply(status int, body string, header ...string) push {
	p.answer <- func(w http.ResponseWriter) {
		if header != nil {
			w.Header().Set(header[0], header[1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
	return p
}

// verified returns the claims of a token that the grid's published keys verify.
func (g *grid) verified(token string) (content claims) {
	g.Helper()
	signed, err := jose.ParseSignedCompact(token, []jose.SignatureAlgorithm{jose.RS256})
	Must(g, err)
	data, err := signed.Verify(g.keys())
	Must(g, err)
	Equal(g, fmt.Sprint(signed.Signatures[0].Header.ExtraHeaders["typ"]), "secevent+jwt")
	Must(g, json.Unmarshal(data, &content))
	return content
}

const originClaim = "https://xmppgrid.dev/claims/origin"

func (g *grid) send(ids ...string) {
	for _, id := range ids {
		Equal(g, g.post(call{}, sign(g, g.key, event(claims{"jti": id}))), "202")
	}
}

// expect takes the next push, which must be of the token with the given original jti.
func (r *receiver) expect(id string) push {
	r.g.Helper()
	p := r.next()
	Equal(r.g, fmt.Sprint(r.g.verified(p.token)[originClaim].(claims)["jti"]), id)
	return p
}

func TestATokenIsReissuedForItsReceiverOrPassedThrough(t *testing.T) {
	g := newGrid(t)
	r, plain := g.addReceiver("app", "signals"), g.addReceiver("plain", "signals")
	plain.PassThrough = true
	g.Apply()
	original := sign(t, g.key, event(claims{"jti": "j", "txn": "x", "sub_id": claims{"format": "opaque", "id": "u"}, "private": 1}))
	g.post(call{}, original)
	Equal(t, plain.next().reply(202, "").token, original)

	p := r.next().reply(202, "")
	Equal(t, p.header.Get("Content-Type")+" "+p.header.Get("Accept")+" "+p.header.Get("Authorization"), mediaType+" application/json Bearer t0ken")
	got := g.verified(p.token)
	Equal(t, got["jti"] != "j" && got["iat"] != nil, true)
	delete(got, "jti")
	delete(got, "iat")
	delete(got[originClaim].(claims), "item")
	Equal(t, string(encode(t, got)), `{"aud":"https://app.example","events":{"`+revoked+`":{}},"`+originClaim+
		`":{"iat":1700000000,"iss":"https://idp.example","iss_granted":true,"jti":"j","label":"TLP:CLEAR","publisher":"idp@grid.example","topic":"signals"},`+
		`"iss":"https://grid.example","sub_id":{"format":"opaque","id":"u"},"txn":"x"}`)

	g.Grant("other", "publish signals")
	g.Login("other").Set(Publication("signals", "", string(payload.SET.Contain(unsigned(t, event(claims{"jti": "over XMPP"}))))))
	second := r.expect("over XMPP")
	Equal(t, second.remote, p.remote) // and over the same connection
	Equal(t, g.verified(second.token)[originClaim].(claims)["iss_granted"], false)
}

func TestOtherItemsAreWrappedAndClearanceIsCheckedAtEachSend(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "incidents")
	g.Topic("incidents")
	g.Clear("idp", "TLP:RED")
	g.Clear("app", "TLP:AMBER")
	provider := g.Login("idp")
	provider.PublishAs("incidents", "red", "TLP:RED")
	provider.PublishAs("incidents", "amber", "TLP:AMBER")
	provider.Publish("incidents", "plain")
	wrapped := func(p push) claims {
		return g.verified(p.token)["events"].(claims)["https://xmppgrid.dev/events/item"].(claims)
	}

	p := r.next()
	Equal(t, fmt.Sprint(wrapped(p)), "map[content:"+Payload("amber")+" id:amber label:TLP:AMBER media_type:application/xml namespace:"+payload.NSIODEF+" topic:incidents]")
	g.Clear("app", "TLP:GREEN")
	select {
	case <-p.abandoned:
	case <-time.After(5 * time.Second): // which is less than a request may take
		t.Fatal("the request for the AMBER item was left running")
	}
	Equal(t, fmt.Sprint(wrapped(r.next().reply(202, ""))["id"]), "plain")

	g.Topic("incidents", func(t *policy.Topic) { t.Label = g.Label("TLP:GREEN").ID })
	provider.Publish("incidents", "under the topic's label")
	Equal(t, fmt.Sprint(wrapped(r.next())["label"]), "TLP:GREEN")
}

func TestEachAnswerOfAReceiverHasItsRule(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "signals")
	const delivered, skipped = "delivered", "skipped"
	for i, c := range []struct {
		status      int
		code, wants string
	}{
		{200, "", delivered}, {400, "dup", delivered},
		{400, "invalid_request", skipped}, {400, "setData", skipped}, {413, "", skipped},
		{500, "", "500"}, {429, "", "429"}, {401, "", "401"}, {404, "", "404"}, {307, "", "307"}, {400, "unheard of", "400 Bad Request"},
		{400, "authentication_failed", "authentication_failed"}, {400, "invalid_audience", "invalid_audience"},
		{400, "invalid_issuer", "invalid_issuer"}, {400, "invalid_key", "invalid_key"}, {400, "jwtAud", "jwtAud"}, {400, "jws", "jws"},
		{0, "", "cannot reach it"},
	} {
		id := strconv.Itoa(i)
		g.send(id, "after "+id)
		first := r.expect(id)
		if c.status == 0 {
			first.answer <- func(http.ResponseWriter) { panic(http.ErrAbortHandler) }
		} else {
			first.reply(c.status, `{"err":"`+c.code+`","description":"their words"}`, "Location", "/elsewhere")
		}
		if c.wants != delivered && c.wants != skipped {
			again := r.expect(id)
			Equal(t, g.verified(again.token)["jti"], g.verified(first.token)["jti"])
			g.AwaitState(func(s admin.State) bool { return strings.Contains(s.Receivers["app@grid.example"], c.wants) })
			again.reply(202, "")
		}
		r.expect("after "+id).reply(202, "")
		g.AwaitState(func(s admin.State) bool { return len(s.Receivers) == 0 })
	}
	g.Audited("action", "push", "refused", "receiver-failing", "detail", "cannot reach it: EOF")
	Equal(t, strings.Count(g.AuditLog(), "token-refused"), 3)
	Lacks(t, g.AuditLog(), "their words", "t0ken")
}

func TestRetryAfterIsHonoured(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "signals")
	g.send("a")
	p, asked := r.next(), time.Now()
	p.reply(429, "", "Retry-After", "1")
	r.next()
	Equal(t, time.Since(asked) >= time.Second, true)
}

func TestARestartInMidStreamLosesNothingAndADeadReceiverSlowsNobody(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "signals")
	g.addReceiver("dead", "signals")
	g.send("a", "b", "c")
	r.expect("a").reply(202, "")
	interrupted := r.expect("b")
	g.Restart()
	Equal(t, g.verified(r.expect("b").reply(202, "").token)["jti"], g.verified(interrupted.token)["jti"])
	r.expect("c")
}

func TestAReceiverThatCannotBeVerifiedGetsNothingUntilItCan(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "signals")
	trusted := r.CAs
	r.CAs = string(g.CA.CertPEM)
	g.Apply()
	g.send("a")
	g.AwaitState(func(s admin.State) bool {
		return strings.Contains(s.Receivers["app@grid.example"], "unknown authority")
	})
	r.CAs = trusted
	g.Apply()
	r.expect("a")
}

func TestRevokingAReceiverDiscardsItsBacklog(t *testing.T) {
	g := newGrid(t)
	r := g.addReceiver("app", "signals")
	g.send("in flight", "queued")
	r.expect("in flight")
	for _, revoked := range []bool{true, false} {
		g.Platform("app").Revoked = revoked
		g.Apply()
		g.send(fmt.Sprint("revoked ", revoked))
	}
	r.expect("revoked false").reply(202, "")

	for _, nodes := range [][]string{{"other"}, {"signals"}} {
		r.Topics = nodes
		g.Apply()
		g.send(nodes[0])
	}
	r.expect("signals")
}

func TestOldAndNewKeysAreServedTogetherDuringARotation(t *testing.T) {
	g := newGrid(t)
	r, before := g.addReceiver("app", "signals"), g.keys().Keys
	g.send("a")
	old := r.expect("a").reply(202, "")
	g.Policy.TokenKeyRevision++
	g.Apply()
	Equal(t, g.post(call{}, encrypt(t, before[2], sign(t, g.key, event(claims{"jti": "b"})))), "202")
	signed, err := jose.ParseSigned(r.expect("b").token, []jose.SignatureAlgorithm{jose.RS256})
	Must(t, err)
	Equal(t, signed.Signatures[0].Header.KeyID != before[0].KeyID, true)
	g.Restart()
	g.verified(old.token)

	g.Policy.TokenKeyRevision++
	g.Apply()
	set := g.keys()
	Equal(t, len(set.Key(before[0].KeyID)), 0)
}
