package secevent

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

const (
	maxRetryAfter = time.Hour
	maxReplySize  = 64 << 10
)

// The reasons that the audit log gives for a push that did not go through.
const (
	receiverFailing policy.Reason = "receiver-failing"
	tokenRefused    policy.Reason = "token-refused"
)

// stream pushes one receiver's events, one at a time.
type stream struct {
	*Service
	platform string
	to       *policy.Receiver
	client   *http.Client
	failure  atomic.Pointer[string]
	// sending is the event whose request may be under way.
	sending atomic.Pointer[topics.Delivery]
	stop    func()
}

// allowed reports whether the receiver may still have what is being sent to it.
func (st *stream) allowed() bool {
	d := st.sending.Load()
	return d == nil || st.topics.MayRead(st.platform, d.Topic.Node, d.Label)
}

func (s *Service) startStream(platform string, to *policy.Receiver) *stream {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	st := &stream{Service: s, platform: platform, to: to, client: newClient(to.CAs), stop: func() { cancel(); <-done }}
	go func() {
		defer close(done)
		defer st.client.CloseIdleConnections()
		s.topics.Consume(ctx, platform, topics.ReceiverAddress(platform), st.push)
	}()
	return st
}

// push returns an error to get the same event again, after a pause and a new
// check of the platform's rights.
func (st *stream) push(ctx context.Context, d *topics.Delivery) error {
	if d.Kind != store.Published || d.Payload == nil {
		return nil
	}
	entry := audit.Event{Action: "push", Platform: st.platform, Topic: d.Topic.Node, Item: d.Item}
	compact, err := st.tokenFor(d)
	if err != nil {
		return err
	}
	// The rules are read after this is stored, so Enforce either sees it or came before.
	st.sending.Store(d)
	defer st.sending.Store(nil)
	if !st.allowed() {
		return topics.RetryAfter(0)
	}
	r := st.post(ctx, compact)
	switch {
	case ctx.Err() != nil && r.failure != "":
		return ctx.Err()
	case r.failure == "":
		st.topics.Audit(entry, nil)
	case r.ownFault:
		st.topics.Audit(entry, policy.Refuse(tokenRefused, "%s", r.failure))
	default:
		if before := st.failure.Swap(&r.failure); before == nil || *before != r.failure {
			st.topics.Audit(entry, policy.Refuse(receiverFailing, "%s", r.failure))
		}
		return topics.RetryAfter(r.wait)
	}
	st.failure.Store(nil)
	return nil
}

// reply is what became of one request.
type reply struct {
	// failure is empty if the receiver has the token.
	failure string
	// ownFault is set if the failure is this token's alone.
	ownFault bool
	wait     time.Duration
}

// ownFaults are the codes that blame a token's content. Any other code may well
// hit every token, so it pauses the stream.
var ownFaults = []string{"invalid_request", "json", "jwtParse", "setType", "setParse", "setData"}

// wholeStreamFaults are the other codes that are known. Only these are repeated
// in the status, as a receiver's own words could quote a token.
var wholeStreamFaults = []string{
	"invalid_key", "invalid_issuer", "invalid_audience", "authentication_failed", "access_denied",
	"jwtHdr", "jwtCrypto", "jws", "jwe", "jwtAud", "jwtIss",
}

func (st *stream) post(ctx context.Context, compact string) reply {
	request, err := newRequest(ctx, http.MethodPost, st.to.URL, strings.NewReader(compact))
	if err != nil {
		return reply{failure: err.Error()}
	}
	if request.Header.Set("Content-Type", mediaType); st.to.Token != "" {
		request.Header.Set("Authorization", "Bearer "+st.to.Token)
	}
	response, err := st.client.Do(request)
	if err != nil {
		return reply{failure: "cannot reach it: " + steady(err)}
	}
	defer response.Body.Close()
	var body errorBody
	content, _ := io.ReadAll(io.LimitReader(response.Body, maxReplySize)) // the status stands without it
	_ = json.Unmarshal(content, &body)                                    // and without a code

	status := response.StatusCode
	r := reply{failure: fmt.Sprintf("it answered %d %s", status, http.StatusText(status)), wait: retryAfter(response.Header.Get("Retry-After"))}
	switch {
	case status/100 == 2, status == http.StatusBadRequest && body.Err == "dup":
		return reply{}
	case status == http.StatusRequestEntityTooLarge:
		r.ownFault = true
	case status == http.StatusBadRequest && slices.Contains(ownFaults, body.Err):
		r.failure, r.ownFault = "it refused the token with "+body.Err, true
	case slices.Contains(wholeStreamFaults, body.Err):
		r.failure += " with " + body.Err
	}
	return r
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	} else if at, err := http.ParseTime(header); err == nil {
		return min(time.Until(at), maxRetryAfter)
	}
	return 0
}
