//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// history is what the platforms saw. Its clock counts the publishes that have begun.
type history struct {
	finishing atomic.Bool

	mu           sync.Mutex
	begun        map[string]int
	acknowledged []string
	readers      []*reader
	complaints   []string
}

type reader struct {
	name string
	// It must get what began from the time since, and nothing that began from revoked.
	since, revoked int
	// order holds each item's first delivery.
	order       []string
	has         map[string]bool
	redelivered int
}

const never = math.MaxInt

func (h *history) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (h *history) begin(id string) { h.locked(func() { h.begun[id] = len(h.begun) }) }
func (h *history) acknowledge(id string) {
	h.locked(func() { h.acknowledged = append(h.acknowledged, id) })
}
func (h *history) revoke(r *reader) { h.locked(func() { r.revoked = len(h.begun) }) }

func (h *history) complain(format string, args ...any) {
	h.locked(func() { h.complaints = append(h.complaints, fmt.Sprintf(format, args...)) })
}

func (h *history) progress() (n int) {
	h.locked(func() { n = len(h.acknowledged) })
	return n
}

func (h *history) join(name string) *reader {
	r := &reader{name: name, revoked: never, has: map[string]bool{}}
	h.locked(func() { r.since, h.readers = len(h.begun), append(h.readers, r) })
	return r
}

func (h *history) receive(r *reader, id string, intact bool) {
	if !intact {
		h.complain("%s got %s with another payload", r.name, id)
	}
	h.locked(func() {
		if r.has[id] {
			r.redelivered++
		} else {
			r.has[id], r.order = true, append(r.order, id)
		}
	})
}

// awaitDelivery waits until the readers that are still granted have the item.
func (h *history) awaitDelivery(ctx context.Context, id string) error {
	return process.Until(ctx, patience, func() (err error) {
		h.locked(func() {
			for _, r := range h.readers {
				if r.revoked == never && !r.has[id] {
					err = fmt.Errorf("%s never got %s", r.name, id)
				}
			}
		})
		return err
	})
}

// check returns every breach of the guarantees. The first reader was there throughout.
func (h *history) check() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	breaches := slices.Clone(h.complaints)
	breach := func(format string, args ...any) { breaches = append(breaches, fmt.Sprintf(format, args...)) }
	position, next := map[string]int{}, map[string]int{}
	for i, id := range h.readers[0].order {
		publisher, number, _ := strings.Cut(id, "-")
		n, _ := strconv.Atoi(number)
		if n < next[publisher] {
			breach("out of order: %s came after a later item of its publisher", id)
		}
		position[id], next[publisher] = i, n+1
	}
	for _, r := range h.readers {
		for _, id := range h.acknowledged {
			if r.revoked == never && h.begun[id] >= r.since && !r.has[id] {
				breach("lost: %s never got %s", r.name, id)
			}
		}
		previous := ""
		for _, id := range r.order {
			if h.begun[id] >= r.revoked {
				breach("leaked: %s got %s, which was published after its revocation was confirmed", r.name, id)
			}
			if h.begun[id] < r.since {
				continue // it may have had only the repeat of this one
			}
			if previous != "" && !h.follows(r, position[previous], position[id]) {
				breach("out of order: %s got %s straight after %s, and %s did not", r.name, id, previous, h.readers[0].name)
			}
			previous = id
		}
	}
	return breaches
}

// follows reports whether nothing that r was owed lies between two positions of the topic.
func (h *history) follows(r *reader, from, to int) bool {
	return from < to && !slices.ContainsFunc(h.readers[0].order[from+1:to], func(id string) bool { return h.begun[id] >= r.since })
}

func (h *history) String() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	deliveries, redelivered := 0, 0
	for _, r := range h.readers {
		deliveries, redelivered = deliveries+len(r.order), redelivered+r.redelivered
	}
	return fmt.Sprintf("%d publishes acknowledged, %d deliveries to %d platforms, %d redeliveries", len(h.acknowledged), deliveries, len(h.readers), redelivered)
}

func TestTheCheckerFindsEachKindOfBreach(t *testing.T) {
	for want, got := range map[string][2]string{
		"":                             {"a-0 a-1 b-0 a-1 a-2", "a-0 a-1"},
		"lost: steady never got b-0":   {"a-0 a-1 a-2", "a-0"},
		"out of order: a-0 came after": {"a-1 a-0 b-0 a-2", ""},
		"out of order: gone got b-0":   {"a-0 a-1 b-0 a-2", "a-0 b-0"},
		"leaked: gone got a-2":         {"a-0 a-1 b-0 a-2", "a-0 a-1 b-0 a-2"},
	} {
		h := &history{begun: map[string]int{}}
		readers := []*reader{h.join("steady"), h.join("gone")}
		for _, id := range []string{"a-0", "a-1", "b-0", "a-2"} {
			h.revoke(readers[1])
			h.begin(id)
			h.acknowledge(id)
		}
		for i, r := range readers {
			for id := range strings.FieldsSeq(got[i]) {
				h.receive(r, id, true)
			}
		}
		breaches := strings.Join(h.check(), "\n")
		Equal(t, breaches == "", want == "")
		Contains(t, breaches, want)
	}
}
