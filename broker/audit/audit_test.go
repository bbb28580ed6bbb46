package audit_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

type stuckWriter struct {
	release chan struct{}
	bytes.Buffer
}

func (w *stuckWriter) Write(p []byte) (int, error) {
	<-w.release
	return w.Buffer.Write(p)
}

func TestAStuckDestinationBlocksNobodyAndTheGapIsCounted(t *testing.T) {
	w := &stuckWriter{release: make(chan struct{})}
	log := audit.New(w)
	const recorded = 30_000
	for range recorded {
		log.Record(audit.Event{Action: "publish", Detail: strings.Repeat("x", 5000)})
	}
	close(w.release)
	log.Close()
	written, missing := 0, 0
	for line := range bytes.Lines(w.Bytes()) {
		var e struct {
			Action string
			Count  int
		}
		Must(t, json.Unmarshal(line, &e))
		if missing += e.Count; e.Action == "publish" {
			written++
		}
	}
	Equal(t, missing > 0, true)
	Equal(t, written+missing, recorded)
}
