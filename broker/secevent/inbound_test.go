package secevent_test

import (
	"bufio"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

const (
	issuer    = "https://idp.example"
	audience  = "https://grid.example"
	mediaType = "application/secevent+jwt"
	revoked   = "https://schemas.openid.net/secevent/caep/event-type/session-revoked"
)

type claims = map[string]any

func newKey(t T, id string) jose.JSONWebKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	return jose.JSONWebKey{Key: key, KeyID: id}
}

func encode(t T, value any) []byte {
	data, err := json.Marshal(value)
	Must(t, err)
	return data
}

func publicSet(t T, keys ...jose.JSONWebKey) string {
	var set jose.JSONWebKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, key.Public())
	}
	return string(encode(t, set))
}

// event returns valid claims with the given changes. nil removes one.
func event(changes claims) claims {
	all := claims{"iss": issuer, "aud": audience, "iat": 1700000000, "jti": rand.Text(), "events": claims{revoked: claims{}}}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func sign(t T, key jose.JSONWebKey, content claims) string {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil)
	Must(t, err)
	signed, err := signer.Sign(encode(t, content))
	Must(t, err)
	compact, err := signed.CompactSerialize()
	Must(t, err)
	return compact
}

func join(header, content, signature string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(header)) + "." + base64.RawURLEncoding.EncodeToString([]byte(content)) + "." + signature
}

func unsigned(t T, content claims) string {
	return join(`{"alg":"none"}`, string(encode(t, content)), "")
}

// grid has the SET topic "signals", the transmitter "idp" with a key, and "consumer".
type grid struct {
	*Grid
	key         jose.JSONWebKey
	transmitter *policy.Transmitter
}

func newGrid(t *testing.T) *grid {
	g := &grid{Grid: New(t), key: newKey(t, "one")}
	g.transmitter = &policy.Transmitter{Issuer: issuer, Audience: audience, JWKS: publicSet(t, g.key), Dialect: policy.RFC8935}
	g.Platform("idp").Transmitter = g.transmitter
	g.Grant("idp", "publish signals", "publish incidents", "publish hidden")
	g.Grant("consumer", "subscribe *")
	g.Topic("signals", func(t *policy.Topic) { t.PayloadType = payload.SET })
	return g
}

// call is a request, by default a valid one without credentials.
type call struct {
	node, contentType, authorization string
	certificate                      *pki.Pair
}

func (g *grid) do(c call, method, path, body string) (*http.Response, []byte) {
	g.Helper()
	request, err := http.NewRequest(method, "https://"+g.HTTPSAddress+path, strings.NewReader(body))
	Must(g, err)
	if request.Header.Set("Content-Type", cmp.Or(c.contentType, mediaType)); c.authorization != "" {
		request.Header.Set("Authorization", c.authorization)
	}
	response, err := (&http.Transport{TLSClientConfig: g.TLSConfig(c.certificate), DisableKeepAlives: true}).RoundTrip(request)
	Must(g, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	Must(g, err)
	return response, content
}

// post returns the status and the error code.
func (g *grid) post(c call, token string) string {
	g.Helper()
	response, content := g.do(c, http.MethodPost, "/topics/"+url.PathEscape(cmp.Or(c.node, "signals"))+"/events", token) //nolint:bodyclose // do has
	var body struct{ Err, Description string }
	if response.StatusCode == http.StatusAccepted {
		Equal(g, len(content), 0)
	} else {
		Must(g, json.Unmarshal(content, &body))
		Equal(g, response.Header.Get("Content-Type")+" "+response.Header.Get("Content-Language"), "application/json en")
		Equal(g, body.Description != "", true)
	}
	Equal(g, response.Header.Get("WWW-Authenticate") != "", response.StatusCode == http.StatusUnauthorized)
	return strings.TrimSpace(fmt.Sprint(response.StatusCode, " ", body.Err))
}

func (g *grid) keys() (set jose.JSONWebKeySet) {
	_, content := g.do(call{}, http.MethodGet, "/.well-known/jwks.json", "") //nolint:bodyclose // do has
	Must(g, json.Unmarshal(content, &set))
	Lacks(g, string(content), `"d"`)
	return set
}

func encrypt(t T, to jose.JSONWebKey, plain string) string {
	encrypter, err := jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.KeyAlgorithm(to.Algorithm), Key: to}, nil)
	Must(t, err)
	encrypted, err := encrypter.Encrypt([]byte(plain))
	Must(t, err)
	compact, err := encrypted.CompactSerialize()
	Must(t, err)
	return compact
}

func TestEachFaultHasItsCodeInBothDialects(t *testing.T) {
	g := newGrid(t)
	g.Topic("incidents")
	g.Topic("ungranted", func(t *policy.Topic) { t.PayloadType = payload.SET })
	g.transmitter.EventTypes = []string{"https://schemas.openid.net/*"}
	signed, valid := func(changes claims) string { return sign(t, g.key, event(changes)) }, string(encode(t, event(nil)))
	stranger, repeated := newKey(t, "x"), signed(nil)
	stranger.Algorithm = string(jose.ECDH_ES)
	Equal(t, g.post(call{}, repeated), "202")
	for _, c := range []struct{ node, token, draft, rfc string }{
		{"", join(`{"alg":"ES256"}`, "not JSON", "c2ln"), "400 json", "400 invalid_request"},
		{"", "one.two", "400 jwtParse", "400 invalid_request"},
		{"", "!.!.!", "400 jwtParse", "400 invalid_request"},
		{"", join(`{"alg":"none"}`, valid, "c2ln"), "400 jwtParse", "400 invalid_request"},
		{"", join(`{}`, valid, "c2ln"), "400 jwtHdr", "400 invalid_request"},
		{"", join(`{"alg":"ES256","typ":"at+jwt"}`, valid, "c2ln"), "400 jwtHdr", "400 invalid_request"},
		{"", join(`{"alg":"ES256","crit":["x"]}`, valid, "c2ln"), "400 jwtHdr", "400 invalid_request"},
		{"", join(`{"alg":"HS256"}`, valid, "c2ln"), "400 jwtCrypto", "400 invalid_key"},
		{"", join(`{"alg":"RSA1_5","enc":"A256GCM"}`, "k", "a.b.c"), "400 jwtCrypto", "400 invalid_key"},
		{"", sign(t, newKey(t, "one"), event(nil)), "400 jws", "400 invalid_key"},
		{"", unsigned(t, event(nil)), "400 jws", "400 invalid_key"},
		{"", encrypt(t, stranger.Public(), signed(nil)), "400 jwe", "400 invalid_key"},
		{"", signed(claims{"aud": []string{"other"}}), "400 jwtAud", "400 invalid_audience"},
		{"", signed(claims{"aud": nil, "AUD": audience}), "400 jwtAud", "400 invalid_audience"},
		{"", signed(claims{"iss": "https://other.example"}), "400 jwtIss", "400 invalid_issuer"},
		{"", signed(claims{"events": claims{"urn:other": claims{}}}), "400 setType", "400 invalid_request"},
		{"incidents", signed(nil), "400 setType", "400 invalid_request"},
		{"", signed(claims{"events": nil}), "400 setParse", "400 invalid_request"},
		{"", signed(claims{"events": []string{revoked}}), "400 setParse", "400 invalid_request"},
		{"", signed(claims{"jti": nil}), "400 setData", "400 invalid_request"},
		{"", signed(claims{"iat": "today"}), "400 setData", "400 invalid_request"},
		{"", signed(claims{"exp": 1700000001}), "400 setData", "400 invalid_request"},
		{"", signed(claims{"nbf": 99999999999}), "400 setData", "400 invalid_request"},
		{"", signed(claims{"events": claims{revoked: 1}}), "400 setData", "400 invalid_request"},
		{"", repeated, "400 dup", "202"},
		{"ungranted", signed(nil), "403", "400 access_denied"},
		{"missing", signed(nil), "404", "404"},
	} {
		for dialect, want := range map[policy.Dialect]string{policy.Draft00: c.draft, policy.RFC8935: c.rfc} {
			g.transmitter.Dialect = dialect
			g.Apply()
			Equal(t, c.token+" "+g.post(call{node: c.node, certificate: g.Keys["idp"]}, c.token), c.token+" "+want)
		}
	}
	g.Restart()
	g.post(call{}, repeated)
	Equal(t, len(strings.Fields(g.Login("consumer").Items("signals"))), 1)
}

func TestWhatRealSendersDoIsAcceptedAndReachesXMPP(t *testing.T) {
	g := newGrid(t)
	consumer, keys := g.Login("consumer").Subscribe("signals"), g.keys().Keys
	anonymous := g.key
	anonymous.KeyID = ""
	for name, dress := range map[string]func(string) string{
		"a trailing newline": func(token string) string { return token + "\r\n" },
		"RSA-OAEP-256":       func(token string) string { return encrypt(t, keys[1], token) },
		"ECDH-ES":            func(token string) string { return encrypt(t, keys[2], token) },
	} {
		token := sign(t, anonymous, event(claims{"aud": []string{"other", audience}, "iat": 1700000000.5}))
		Equal(t, name+g.post(call{contentType: "Application/SecEvent+JWT; charset=UTF-8"}, dress(token)), name+"202")
		item := Find(consumer.Expect("message"), "item")[0]
		Equal(t, item.Attr("publisher")+" "+item.First().Text(), "idp@grid.example "+token)
	}
	g.Topic("a/b c", func(t *policy.Topic) { t.PayloadType = payload.SET })
	g.Grant("idp", "publish *")
	Equal(t, g.post(call{node: "a/b c"}, sign(t, g.key, event(nil))), "202")
}

func TestHowATransmitterIsKnown(t *testing.T) {
	g := newGrid(t)
	const unknown = "401 authentication_failed"
	bearer, certificate := call{authorization: "bearer s3cret"}, call{certificate: g.Keys["idp"]}
	signed := func() string { return sign(t, g.key, event(nil)) }
	Equal(t, g.post(call{}, signed()), "202")
	Equal(t, g.post(bearer, signed()), unknown)
	Equal(t, g.post(call{}, sign(t, g.key, event(claims{"iss": "https://other.example"}))), unknown)
	Equal(t, g.post(call{}, unsigned(t, event(nil))), unknown)

	g.transmitter.TokenHash = policy.HashToken("s3cret")
	g.Apply()
	Equal(t, g.post(call{}, signed()), unknown)
	Equal(t, g.post(call{authorization: "Basic s3cret"}, signed()), unknown)
	Equal(t, g.post(bearer, signed()), "202")
	Equal(t, g.post(bearer, unsigned(t, event(nil))), "400 invalid_key")

	g.transmitter.JWKS = ""
	g.Apply()
	Equal(t, g.post(bearer, unsigned(t, event(nil))), "202")
	Equal(t, g.post(certificate, encrypt(t, g.keys().Keys[1], string(encode(t, event(nil))))), "202")
	Equal(t, g.post(certificate, signed()), "400 invalid_key")
	Equal(t, g.post(call{certificate: g.Keys["consumer"]}, unsigned(t, event(nil))), unknown)
	Equal(t, g.post(call{certificate: g.Issue(pki.Platform("idp@grid.example"))}, unsigned(t, event(nil))), unknown)

	g.Platform("idp").Revoked = true
	g.Apply()
	Equal(t, g.post(bearer, unsigned(t, event(nil)))+g.post(certificate, unsigned(t, event(nil))), unknown+unknown)
	g.Audited("action", "publish", "refused", "unauthenticated")
	Lacks(t, g.AuditLog(), "s3cret")
}

func TestAStrangerCannotLearnWhichTopicsExist(t *testing.T) {
	g := newGrid(t)
	g.Topic("hidden", func(t *policy.Topic) { t.Label = g.Label("TLP:RED").ID })
	for _, token := range []string{"", "garbage", unsigned(t, event(nil)), sign(t, newKey(t, "one"), event(nil))} {
		Equal(t, g.post(call{node: "missing"}, token), g.post(call{}, token))
	}
	Equal(t, g.post(call{node: "hidden"}, sign(t, g.key, event(nil))), "404")
}

func TestTooLargeTooFastAndTheWrongMediaType(t *testing.T) {
	g := newGrid(t)
	g.Policy.Limits.MaxStanzaSize, g.Policy.Limits.PublishRate = 10_000, 1
	g.Apply()
	Equal(t, g.post(call{}, strings.Repeat("x", 10_001)), "413")
	Equal(t, g.post(call{contentType: "application/json"}, sign(t, g.key, event(nil))), "415")
	Eventually(t, func() error {
		if outcome := g.post(call{}, sign(t, g.key, event(nil))); outcome != "429" {
			return errors.New(outcome)
		}
		return nil
	})
}

func casOf(server *httptest.Server) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
}

func TestFetchedKeysAreCachedAndRefreshedAtABoundedRate(t *testing.T) {
	g := newGrid(t)
	var fetches atomic.Int32
	var published atomic.Value
	published.Store("")
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		_, _ = io.WriteString(w, published.Load().(string))
	}))
	defer server.Close()
	g.transmitter.JWKS, g.transmitter.JWKSURL, g.transmitter.CAs = "", server.URL, casOf(server)
	g.Apply()
	Equal(t, g.post(call{}, sign(t, g.key, event(nil))), "503")

	published.Store(strings.Replace(publicSet(t, g.key), "[", `[{"kty":"unheard of"},`, 1))
	for range 3 {
		Equal(t, g.post(call{}, sign(t, g.key, event(nil))), "202")
	}
	Equal(t, fetches.Load(), 2)
	rotated := newKey(t, "two")
	published.Store(publicSet(t, rotated))
	Equal(t, g.post(call{}, sign(t, rotated, event(nil))), "202")
	Equal(t, g.post(call{}, sign(t, newKey(t, "two"), event(nil))), "400 invalid_key")
	var outcomes strings.Builder
	for i := range 30 {
		fmt.Fprint(&outcomes, g.post(call{}, sign(t, newKey(t, strconv.Itoa(i)), event(nil))), " ")
	}
	Contains(t, outcomes.String(), "503 503") // a key that could not be looked for may be a good one
	Lacks(t, outcomes.String(), "202")
	if n := fetches.Load(); n > 6 {
		t.Fatalf("the keys were fetched %d times", n)
	}
}

func TestCredentialsThatAreWithdrawnWhileTheBodyArrivesNoLongerCount(t *testing.T) {
	g := newGrid(t)
	token := sign(t, g.key, event(nil))
	c := g.DialAt(g.HTTPSAddress).Handshake(g.TLSConfig(nil))
	c.Send("POST /topics/signals/events HTTP/1.1\r\nHost: grid\r\nContent-Type: %s\r\nContent-Length: %d\r\nExpect: 100-continue\r\n\r\n", mediaType, len(token))
	replies := bufio.NewReader(c.Conn)
	status := func() int {
		response, err := http.ReadResponse(replies, nil)
		Must(t, err)
		Must(t, response.Body.Close())
		return response.StatusCode
	}
	Equal(t, status(), http.StatusContinue)
	g.Platform("idp").Transmitter = nil
	g.Apply()
	c.Send(token)
	Equal(t, status(), http.StatusServiceUnavailable)
}
