//go:build chaos

package chaos

import (
	"context"
	crand "crypto/rand"
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/postgrestest"
)

// fault starts on a replica, and returns what ends it.
type fault struct {
	name   string
	inject func(*run, *replica) (repair func())
}

func (f fault) lasting() bool {
	return f.name == frozen.name || f.name == databaseStalled.name || f.name == databaseCut.name
}

var (
	killed = fault{"kill -9", func(_ *run, at *replica) func() {
		at.Kill()
		return at.Start
	}}
	stopped = fault{"SIGTERM", func(_ *run, at *replica) func() {
		at.Stop()
		return at.Start
	}}
	frozen = fault{"frozen replica", func(_ *run, at *replica) func() {
		at.Signal(syscall.SIGSTOP)
		return func() { at.Signal(syscall.SIGCONT) }
	}}
	clientsCut = fault{"clients cut", func(r *run, _ *replica) func() {
		r.balancer.Cut()
		return r.balancer.Restore
	}}
	clientsStalled = fault{"clients stalled", func(r *run, _ *replica) func() {
		r.balancer.Stall()
		return r.balancer.Restore
	}}
	clientsLost = fault{"clients stalled, then cut", func(r *run, _ *replica) func() {
		r.balancer.Stall()
		return func() { r.balancer.Cut(); r.balancer.Restore() }
	}}
	diskFull = fault{"full disk", (*run).fillDisk}

	databaseCut = fault{"database cut", func(_ *run, at *replica) func() {
		at.database.Cut()
		return at.database.Restore
	}}
	databaseStalled = fault{"database stalled", func(_ *run, at *replica) func() {
		at.database.Stall()
		return at.database.Restore
	}}
	databaseCrashed = fault{"database restart", func(r *run, _ *replica) func() {
		r.database.Halt()
		return func() { Must(r.T, r.database.Resume(r.Context())) }
	}}

	onSQLite   = []fault{killed, killed, stopped, frozen, clientsCut, clientsStalled, clientsLost, diskFull}
	onPostgres = append([]fault{databaseCut, databaseStalled, databaseCrashed}, onSQLite...)
)

// fillDisk also uses up the room that the store had set aside, so that the fault is felt.
func (r *run) fillDisk(*replica) (repair func()) {
	c, err := client.ConnectFS(r.Context(), r.filler)
	Must(r.T, err)
	filling, err := os.Create(filepath.Join(r.disk, "filling"))
	Must(r.T, err)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = filling.Write(block)
	}
	Equal(r.T, errors.Is(err, syscall.ENOSPC), true)
	Must(r.T, filling.Close())

	noise, refused, stored := make([]byte, 600<<10), false, 0
	for ; !refused && stored < 200; stored++ {
		_, _ = crand.Read(noise) // it never fails
		attempt, cancel := context.WithTimeout(r.Context(), 5*attemptTime)
		_, err := c.Publish(attempt, ballast, client.Item{ID: strconv.Itoa(stored), Payload: []byte(Payload(base64.StdEncoding.EncodeToString(noise)))})
		cancel()
		if refusal := new(client.Error); errors.As(err, &refusal) && !refusal.Temporary {
			r.complain("a full disk gave an error that is not retryable: %v", err)
		}
		refused = err != nil
	}
	if !refused {
		r.complain("a full disk refused nothing")
	}
	return func() {
		Must(r.T, os.Remove(filling.Name()))
		if r.database != nil && postgrestest.Exec(r.Context(), r.database.URI(), "SELECT 1") != nil { // it gives up if it cannot write its log
			databaseCrashed.inject(r, nil)()
		}
		_ = c.Close()
		Must(r.T, r.change(func() { r.Policy.Topics, r.Policy.Erase = r.Policy.Topics[:1], []string{ballast} }))
		Must(r.T, r.change(func() { r.Policy.Topics, r.Policy.Erase = r.Policy.Topics[:2], nil }))
	}
}
