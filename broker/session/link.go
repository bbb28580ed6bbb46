package session

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/netfault"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// linkWindow is how many events may be unconfirmed on a link before more wait.
	linkWindow = 1024
	// linkTimeout is how long a peer may take to read a write, or to answer a ping.
	linkTimeout = time.Minute
	// maxLinkQueue bounds the stanzas that wait for a link, in bytes.
	maxLinkQueue = 32 << 20
)

// outgoing is a stanza for a peer that is not kept in a log.
type outgoing struct {
	markup []byte
	// valid, if set, is asked just before it is written, and failed is called if it cannot be.
	valid  func() bool
	failed func()
}

// link is our stream to a peer. Events for the peer's platforms come from the same
// cursors as any others, and a ping after them confirms them.
type link struct {
	route
	server *Server
	peer   policy.Peer
	// standing is set on the one link to each peer that is kept up while idle.
	standing bool
	// trouble is why it is down, or empty.
	trouble atomic.Pointer[string]
	stop    func()

	// work says that there may be something to write, queued that it is a stanza
	// that someone waits for, and changed that platforms has.
	work, queued, changed topics.Signal
	feeds                 map[string]*topics.Feed // only run's goroutine uses it

	mu        sync.Mutex
	platforms []string
	queue     []outgoing
	size      int
}

func (s *Server) startLink(r route, peer policy.Peer, standing bool) *link {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	l := &link{
		route: r, server: s, peer: peer, standing: standing, stop: func() { cancel(); <-done },
		work: topics.NewSignal(), queued: topics.NewSignal(), changed: topics.NewSignal(), feeds: map[string]*topics.Feed{},
	}
	l.trouble.Store(new(map[bool]string{true: "connecting"}[standing]))
	go func() {
		defer close(done)
		l.run(ctx)
	}()
	return l
}

func (l *link) serveFor(platforms []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !slices.Equal(l.platforms, platforms) {
		l.platforms = platforms
		l.changed.Send()
	}
}

func (l *link) enqueue(o outgoing) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.size > maxLinkQueue {
		return wire.StanzaErrorf("wait", "resource-constraint", "%s is not keeping up; try again", l.to)
	}
	l.queue, l.size = append(l.queue, o), l.size+len(o.markup)+256
	l.work.Send()
	l.queued.Send()
	return nil
}

func (l *link) takeQueue() []outgoing {
	l.mu.Lock()
	defer l.mu.Unlock()
	queue := l.queue
	l.queue, l.size = nil, 0
	return queue
}

func (l *link) failQueue() {
	for _, o := range l.takeQueue() {
		if o.failed != nil {
			o.failed()
		}
	}
}

func (l *link) run(ctx context.Context) {
	defer l.failQueue()
	defer l.keepFeeds(nil)
	var backoff topics.Backoff
	for l.awaitWork(ctx) {
		started := time.Now()
		err := l.connectAndServe(ctx)
		if ctx.Err() != nil {
			return
		}
		if trouble := l.to + ": " + netfault.Describe(err); *l.trouble.Swap(&trouble) != trouble {
			l.server.record(audit.Event{Action: "peer-link", Target: l.to}, policy.Refuse("link-down", "%s", trouble))
		}
		l.failQueue()
		for _, feed := range l.feeds {
			feed.Rewind()
		}
		if time.Since(started) > linkTimeout {
			backoff = topics.Backoff{}
		}
		// A stanza that someone waits for is worth a try before the pause is over.
		if !pause(ctx, nil, 100*time.Millisecond) || !pause(ctx, l.queued, backoff.Next()) {
			return
		}
	}
}

func pause(ctx context.Context, until topics.Signal, duration time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-until:
	case <-time.After(duration):
	}
	return ctx.Err() == nil
}

func (l *link) awaitWork(ctx context.Context) bool {
	for !l.standing && ctx.Err() == nil {
		if len(l.work) == 0 {
			l.trouble.Store(new("")) // a link that nothing needs is in no trouble
		}
		select {
		case <-ctx.Done():
		case <-l.changed:
			if l.openFeeds() != nil {
				return true
			}
		case <-l.work:
			l.work.Send()
			return true
		}
	}
	return ctx.Err() == nil
}

// openFeeds reads direct messages on the link from our domain, and all else on that from our service.
func (l *link) openFeeds() error {
	l.mu.Lock()
	platforms := l.platforms
	l.mu.Unlock()
	l.keepFeeds(platforms)
	for _, platform := range platforms {
		if l.feeds[platform] == nil {
			feed, err := l.server.topics.NewRemoteFeed(platform, l.from != l.server.topics.Rules().Service, l.work.Send)
			if err != nil {
				l.changed.Send()
				return err
			}
			l.feeds[platform] = feed
		}
	}
	return nil
}

func (l *link) keepFeeds(platforms []string) {
	sorted := slices.Sorted(slices.Values(platforms))
	maps.DeleteFunc(l.feeds, func(platform string, feed *topics.Feed) bool {
		_, keep := slices.BinarySearch(sorted, platform)
		if !keep {
			feed.Close()
		}
		return !keep
	})
}

func (l *link) connectAndServe(ctx context.Context) error {
	t, err := l.server.dialPeer(ctx, l.route, &l.peer)
	if err != nil {
		return err
	}
	l.trouble.Store(new(""))
	l.server.record(audit.Event{Action: "peer-link", Target: l.to, Remote: t.remote()}, nil)
	ended := make(chan error, 2)
	var reading sync.WaitGroup
	defer reading.Wait()
	defer t.close()
	reading.Go(func() { ended <- t.awaitEnd() })
	expiry := time.AfterFunc(time.Until(t.peerCertificates()[0].NotAfter), func() { ended <- errors.New("its certificate has expired") })
	defer expiry.Stop()
	// This gives a write that is under way a moment, and then ends it.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cutOff.grace, t.abort) })()

	err = l.serve(ctx, t, ended)
	t.setWriteDeadline(time.Now().Add(cutOff.grace))
	_ = t.sayFarewell(nil) // the connection is closed either way
	return err
}

// flight is the events that a ping, once answered, confirms.
type flight struct {
	marks   map[*topics.Feed][]topics.Mark
	events  int
	answer  chan *wire.Element
	timeout <-chan time.Time
	forget  func()
}

func (l *link) serve(ctx context.Context, t *transport, ended chan error) error {
	asked, unasked := flight{forget: func() {}}, 0
	defer func() { asked.forget() }()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-ended:
			return err
		case <-asked.timeout:
			return errors.New("it does not answer our ping; can it connect to this grid?")
		case <-asked.answer:
			for feed, marks := range asked.marks {
				feed.Confirm(marks...)
			}
			asked = flight{forget: func() {}}
		case <-l.changed:
			if err := l.openFeeds(); err != nil {
				return err
			}
		case <-l.work:
		}
		b, n, err := l.gather(linkWindow - asked.events - unasked)
		if err != nil {
			return err
		}
		if unasked += n; unasked > 0 && asked.answer == nil {
			asked, unasked = l.ping(&b, unasked), 0
		}
		t.setWriteDeadline(time.Now().Add(linkTimeout))
		if err := t.write(b); err != nil {
			return err
		}
	}
}

func (l *link) gather(room int) (b wire.Buffer, events int, _ error) {
	for _, o := range l.takeQueue() {
		if o.valid == nil || o.valid() {
			b.Append(o.markup)
		}
	}
	for _, feed := range l.feeds { // in random order, so that none starves
		if events >= room {
			break
		} else if len(b) > 16*writeSize {
			l.work.Send()
			break
		}
		if err := feed.Next(room-events, func(d *topics.Delivery) { pubsub.Notify(&b, d); events++ }); err != nil {
			return nil, 0, err
		}
	}
	return b, events, nil
}

func (l *link) ping(b *wire.Buffer, events int) flight {
	f := flight{marks: map[*topics.Feed][]topics.Mark{}, events: events, timeout: time.After(linkTimeout)}
	for _, feed := range l.feeds {
		f.marks[feed] = feed.Checkpoint()
	}
	var id string
	id, f.answer, f.forget = l.server.peers.expect(l.to)
	writePing(b, l.from, l.to, id)
	return f
}
