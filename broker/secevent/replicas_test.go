//go:build postgres

package secevent_test

import (
	"net/http"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestReplicasShareKeysAndDuplicatesAndTakeTurnsWithAReceiver(t *testing.T) {
	a := newGrid(t)
	a.transmitter.Dialect = policy.Draft00
	r := a.addReceiver("app", "signals")
	replica, _ := a.Replica()
	b := &grid{Grid: replica, key: a.key}
	Equal(t, string(encode(t, b.keys())), string(encode(t, a.keys())))

	b.send("one", "two")
	Equal(t, a.post(call{}, sign(t, a.key, event(claims{"jti": "one"}))), "400 dup")
	r.expect("one").reply(http.StatusAccepted, "")
	interrupted := r.expect("two")

	a.Stop()
	r.g = b
	again := r.expect("two").reply(http.StatusAccepted, "")
	Equal(t, b.verified(again.token)["jti"], b.verified(interrupted.token)["jti"])
	b.send("three")
	r.expect("three").reply(http.StatusAccepted, "")
}
