package session

import (
	"math"
	"testing"
)

func TestAckCountersWrap(t *testing.T) {
	m := &management{acknowledged: math.MaxUint32 - 1, sent: make([]sent, 5)}
	if marks, err := m.acknowledge("1"); err != nil || len(marks) != 3 || len(m.sent) != 2 {
		t.Fatalf("across the wrap: %d acknowledged, %d left, %v", len(marks), len(m.sent), err)
	}
	for _, count := range []string{"4", "0", "4294967295", "4294967296"} {
		if _, err := m.acknowledge(count); err == nil {
			t.Errorf("h=%s was accepted", count)
		}
	}
}
