package secevent

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// requestTimeout bounds reading a request's body, and writing its response.
const requestTimeout = 30 * time.Second

// Reasons that only this protocol has.
const (
	unauthenticated policy.Reason = "unauthenticated"
	wrongMediaType  policy.Reason = "wrong-media-type"
	tooLarge        policy.Reason = "too-large"
)

// Handler serves the endpoint for transmitters and the Grid's public keys. Serve
// it over TLS that requests, but does not verify, a client certificate.
func (s *Service) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /topics/{node}/events", s.receive)
	mux.HandleFunc("GET /.well-known/jwks.json", func(w http.ResponseWriter, _ *http.Request) {
		set, err := s.keys.public()
		if err != nil {
			http.Error(w, "the keys are not available; try again", http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/jwk-set+json")
		w.Header().Set("Cache-Control", "max-age=300")
		_ = json.NewEncoder(w).Encode(set) // the caller has gone
	})
	return mux
}

// transmission is one request.
type transmission struct {
	*Service
	request *http.Request
	rules   *policy.Rules
	node    string
	// from is the transmitter, once it is known. Until its signature has been
	// checked, one that is known by that alone is only a claim.
	from *policy.Member
	// audited is set once the topics have taken over.
	audited bool
}

func (s *Service) receive(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	// Both fail only on a connection that is closed.
	_, _ = control.SetReadDeadline(time.Now().Add(requestTimeout)), control.SetWriteDeadline(time.Now().Add(2*requestTimeout))
	t := &transmission{Service: s, request: r, rules: s.topics.Rules(), node: r.PathValue("node")}
	err := t.run(w)
	if err != nil && !t.audited {
		entry, cause := audit.Event{Action: "publish", Topic: t.node, Remote: r.RemoteAddr}, err
		if t.from != nil {
			entry.Platform = t.from.JID
		}
		if f, ok := errors.AsType[*fault](err); ok {
			cause = policy.Refuse(policy.Reason(f.code), "%s", f.description)
		}
		s.topics.Audit(entry, cause)
	}
	t.respond(w, err)
}

// run looks at the topic last, so that only a transmitter that has proved who it
// is learns anything about it.
func (t *transmission) run(w http.ResponseWriter) error {
	if kind, _, _ := mime.ParseMediaType(t.request.Header.Get("Content-Type")); kind != mediaType {
		return policy.Refuse(wrongMediaType, "the Content-Type must be %s", mediaType)
	}
	if err := t.authenticateTransport(); err != nil {
		return err
	}
	byTransport := t.from != nil
	leave, err := t.gate.enter(t.from, t.request.RemoteAddr)
	if err != nil {
		return err
	}
	defer leave()
	limit := t.rules.Limits.MaxStanzaSize
	errTooLarge := policy.Refuse(tooLarge, "the body is larger than the limit of %d bytes (maxStanzaSize)", limit)
	if t.request.ContentLength > int64(limit) {
		return errTooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, t.request.Body, int64(limit)))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return errTooLarge
	} else if err != nil {
		return policy.Refuse(topics.TooFast, "the body did not arrive whole within %s", requestTimeout)
	}
	set, err := parse(body, t.keys.decrypt)
	if err == nil && len(set.compact) > limit {
		return errTooLarge
	}
	if _, invalid := errors.AsType[*fault](err); !byTransport && (err == nil || invalid) {
		err = t.identifyByIssuer(set)
	}
	if err == nil {
		err = t.verify(set, byTransport)
	}
	if err != nil {
		return err
	}
	return t.publish(set)
}

func refuseStranger(secret string) error {
	return &policy.Refusal{Reason: unauthenticated, Text: "the transmitter could not be authenticated", Secret: secret}
}

// authenticateTransport leaves t.from nil for a request that carries no credentials.
func (t *transmission) authenticateTransport() error {
	if header := t.request.Header.Get("Authorization"); header != "" {
		scheme, bearer, _ := strings.Cut(header, " ")
		if t.from = t.rules.TransmitterWithToken(strings.TrimSpace(bearer)); t.from == nil || !strings.EqualFold(scheme, "Bearer") {
			t.from = nil
			return refuseStranger("no grant in force has this bearer token")
		}
		return nil
	}
	if identity, err := t.rules.Identify(t.request.TLS.PeerCertificates, time.Now()); err == nil {
		for _, jid := range identity.JIDs {
			if m := t.rules.Member(jid); m.Transmitter != nil {
				t.from = m
			}
		}
	}
	return nil
}

// identifyByIssuer picks the grant whose keys are to be tried. set is nil if the body is no token.
func (t *transmission) identifyByIssuer(set *token) error {
	if set == nil || !set.signed() {
		return refuseStranger("there are no credentials, and no signed token")
	}
	best, candidates := -1, t.rules.TransmittersBySignature(set.claims.text("iss"))
	for _, m := range candidates {
		fit := 0
		if set.addressedTo(m.Transmitter.Audience) {
			fit += 2
		}
		if len(candidates) > 1 && t.checkSignature(m, set) == nil {
			if fit += 4; t.topics.May(m.JID, t.node, policy.Publish) {
				fit++
			}
		}
		if fit > best {
			t.from, best = m, fit
		}
	}
	if t.from == nil {
		return refuseStranger("no grant in force takes a signature alone from the token's issuer")
	}
	return nil
}

func (t *transmission) verify(set *token, byTransport bool) error {
	if err := set.checkHeader(); err != nil {
		return err
	}
	switch hasKeys := t.from.Transmitter.HasKeys(); {
	case hasKeys && !set.signed():
		return faultf("jws", "the token must be signed")
	case hasKeys || !byTransport:
		if err := t.checkSignature(t.from, set); err != nil {
			return err
		}
	case set.signed():
		return faultf("jws", "the grant has no keys to verify the signature with; add jwks or jwksURL")
	}
	return set.checkClaims(t.from.Transmitter)
}

func (t *transmission) checkSignature(m *policy.Member, set *token) error {
	verified, err := t.keySets.verify(t.request.Context(), m.Transmitter, set)
	if err == nil && !verified {
		return faultf("jws", "none of the transmitter's keys verifies the signature")
	}
	return err
}

func (t *transmission) publish(set *token) error {
	content, err := wire.Parse(payload.SET.Contain(set.compact))
	if err != nil {
		return err
	}
	// Reading the body and fetching keys take time, in which the credentials may have been withdrawn.
	if now := t.topics.Rules().Member(t.from.JID); now != nil && (!reflect.DeepEqual(now.Transmitter, t.from.Transmitter) || !slices.Equal(now.Keys, t.from.Keys)) {
		return policy.Refuse(policy.Unavailable, "the grant changed during the request")
	}
	once, done := sha256.Sum256([]byte(t.from.Transmitter.Issuer+"\x00"+set.claims.text("jti"))), make(chan error, 1)
	t.audited = true
	t.topics.Publish(topics.Publication{Platform: t.from.JID, Node: t.node, Items: []topics.NewItem{{Payload: content}}, Once: once[:]},
		func(_ []string, err error) { done <- err })
	return <-done
}

func (t *transmission) respond(w http.ResponseWriter, err error) {
	dialect := policy.RFC8935
	if t.from != nil {
		dialect = t.from.Transmitter.Dialect
	}
	status, code, description := outcome(err, dialect)
	header := w.Header()
	switch status {
	case http.StatusAccepted:
		w.WriteHeader(status)
		return
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", `Bearer realm="xmppgrid"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		header.Set("Retry-After", "1")
	}
	header.Set("Content-Type", "application/json")
	header.Set("Content-Language", "en")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(errorBody{code, description}) // the caller has gone
}

type errorBody struct {
	Err         string `json:"err,omitempty"`
	Description string `json:"description"`
}

func outcome(err error, dialect policy.Dialect) (status int, code, description string) {
	refusal, refused := errors.AsType[*policy.Refusal](err)
	switch {
	case err == nil, refused && refusal.Reason == topics.Duplicate && dialect != policy.Draft00:
		return http.StatusAccepted, "", ""
	case refused && refusal.Reason == topics.Duplicate:
		err = faultf("dup", "a token with this iss and jti was received before")
	case refused && refusal.Reason == topics.InvalidPayload:
		err = faultf("setType", "the topic does not carry Security Event Tokens")
	}
	if f, ok := errors.AsType[*fault](err); ok {
		return http.StatusBadRequest, f.in(dialect), f.description
	} else if !refused || refusal.Reason == policy.Unavailable {
		return http.StatusServiceUnavailable, "", "the broker's store or the transmitter's keys are unavailable; try again"
	}
	switch refusal.Reason {
	case unauthenticated, policy.NoGrant:
		return http.StatusUnauthorized, "authentication_failed", refusal.Text
	case wrongMediaType:
		return http.StatusUnsupportedMediaType, "", refusal.Text
	case tooLarge:
		return http.StatusRequestEntityTooLarge, "", refusal.Text
	case topics.TooFast:
		return http.StatusTooManyRequests, "", refusal.Text
	case policy.NotFound:
		return http.StatusNotFound, "", refusal.Text
	}
	if dialect == policy.Draft00 { // it has no code for this
		return http.StatusForbidden, "", refusal.Text
	}
	return http.StatusBadRequest, "access_denied", refusal.Text
}
