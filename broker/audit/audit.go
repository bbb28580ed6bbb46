// Package audit writes the audit log: one JSON line per event.
//
// An Event has no field that could hold a payload or a secret.
package audit

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"
)

// Event is one thing that happened. Empty fields are left out of its line.
type Event struct {
	Action   string // what was done or tried, such as "publish"
	Platform string
	Topic    string
	Item     string
	Label    string
	Target   string // the other platform or peer that the action concerns
	Remote   string // network address
	Count    int64
	// Refused names why the action was refused, from a fixed set of words.
	Refused string
	Detail  string
}

const (
	// maxBuffered bounds the lines that wait for a slow destination. Past it they
	// are counted instead, so that a stuck log cannot hold up a revocation.
	maxBuffered = 16 << 20
	// maxValue bounds each value, since platforms choose some of them.
	maxValue     = 2048
	flushEvery   = 20 * time.Millisecond
	closeTimeout = 5 * time.Second
)

// Log is an audit log. It is safe for concurrent use.
type Log struct {
	// Observe, if set before the first Record, is called with every event.
	Observe func(Event)

	handler slog.Handler
	pending chan struct{}
	closing chan struct{}
	done    chan struct{}

	mu      sync.Mutex
	lines   []byte
	dropped int64
}

// New starts a Log that writes to w until it is closed.
func New(w io.Writer) *Log {
	l := &Log{pending: make(chan struct{}, 1), closing: make(chan struct{}), done: make(chan struct{})}
	l.handler = slog.NewJSONHandler((*buffer)(l), nil)
	go l.drain(w)
	return l
}

// Record adds an event to the log. It never blocks on the destination.
func (l *Log) Record(e Event) {
	if l.Observe != nil {
		l.Observe(e)
	}
	r := slog.NewRecord(time.Now().UTC(), slog.LevelInfo, "audit", 0)
	for _, field := range [...][2]string{
		{"action", e.Action}, {"platform", e.Platform}, {"topic", e.Topic}, {"item", e.Item}, {"label", e.Label},
		{"target", e.Target}, {"remote", e.Remote}, {"refused", e.Refused}, {"detail", e.Detail},
	} {
		if value := field[1]; value != "" {
			r.AddAttrs(slog.String(field[0], value[:min(len(value), maxValue)]))
		}
	}
	if e.Count != 0 {
		r.AddAttrs(slog.Int64("count", e.Count))
	}
	_ = l.handler.Handle(context.Background(), r) // the buffer never fails
}

// Close writes what is buffered, and gives up if the destination is stuck.
func (l *Log) Close() {
	close(l.closing)
	select {
	case <-l.done:
	case <-time.After(closeTimeout):
	}
}

type buffer Log

func (b *buffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.lines) > maxBuffered {
		b.dropped++
	} else {
		b.lines = append(b.lines, line...)
	}
	select {
	case b.pending <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (l *Log) drain(w io.Writer) {
	defer close(l.done)
	for {
		select {
		case <-l.pending:
			l.flush(w)
			time.Sleep(flushEvery) // lets lines gather into one write
		case <-l.closing:
			l.flush(w)
			l.flush(w) // the first may have recorded a gap
			return
		}
	}
}

func (l *Log) flush(w io.Writer) {
	l.mu.Lock()
	lines, dropped := l.lines, l.dropped
	l.lines, l.dropped = nil, 0
	l.mu.Unlock()
	if dropped > 0 {
		l.Record(Event{Action: "audit-gap", Count: dropped, Detail: "the log's destination was too slow, and these events are missing"})
	}
	if len(lines) > 0 {
		if _, err := w.Write(lines); err != nil {
			slog.Error("cannot write the audit log", "error", err)
		}
	}
}
