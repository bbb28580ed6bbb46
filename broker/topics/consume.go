package topics

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// Backoff gives growing pauses with jitter. Its zero value is ready for use.
type Backoff struct {
	next time.Duration
}

// Next returns the next pause.
func (b *Backoff) Next() time.Duration {
	const first, longest = 100 * time.Millisecond, 30 * time.Second
	b.next = min(max(first, 2*b.next), longest)
	return b.next/2 + rand.N(b.next/2) //nolint:gosec // jitter needs no secrecy
}

// RetryAfter is an error that tells Consume how long to wait at the least.
type RetryAfter time.Duration

func (r RetryAfter) Error() string { return "try again in " + time.Duration(r).String() }

// Signal wakes one goroutine. Signals that it has not yet taken count as one.
type Signal chan struct{}

// NewSignal returns a Signal.
func NewSignal() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Consume calls handle for each event for an address, until ctx ends. An event is
// confirmed when handle returns nil. Otherwise it comes again after a pause, if
// the platform may still have it then.
func (s *Service) Consume(ctx context.Context, platform, address string, handle func(context.Context, *Delivery) error) {
	var backoff Backoff
	for {
		err := s.consume(ctx, platform, address, func(d *Delivery) error {
			err := handle(ctx, d)
			if err == nil {
				backoff = Backoff{}
			}
			return err
		})
		wait, _ := errors.AsType[RetryAfter](err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(0, time.Duration(wait)) + backoff.Next()):
		}
	}
}

func (s *Service) consume(ctx context.Context, platform, address string, handle func(*Delivery) error) error {
	more := NewSignal()
	feed, err := s.NewFeed(platform, address, more.Send)
	if err != nil {
		return err
	}
	defer feed.Close()
	for ctx.Err() == nil {
		var next Delivery
		if err := feed.Next(1, func(d *Delivery) { next = *d }); err != nil {
			return err
		}
		if next.Event == nil {
			select {
			case <-more:
			case <-ctx.Done():
			}
			continue
		}
		if err := handle(&next); err != nil {
			return err
		}
		feed.Confirm(next.Mark)
	}
	return ctx.Err()
}
