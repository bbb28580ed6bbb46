package client

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestABlockedWriteAndThoseBehindItEndWithTheirContexts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := net.Pipe()
		c, started := &conn{Conn: ours, raw: ours, writing: make(chan struct{}, 1)}, time.Now()
		write := func(patience time.Duration) {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			if err := c.write(ctx, []byte("<a/>")); err == nil || time.Since(started) != patience {
				t.Errorf("a write with %s to spare ended after %s with %v", patience, time.Since(started), err)
			}
		}
		go write(2 * time.Second)
		synctest.Wait()
		write(time.Second)
		time.Sleep(2 * time.Second)
		if _, err := theirs.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("the connection was kept after half a stanza: %v", err)
		}
	})
}
