package topics

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/store"
)

// A UID is 16 bytes in hexadecimal. The first 7 are the time, which keeps the index
// of item IDs compact and, unlike a counter, says nothing about other events. The
// next 5 are random. The last 4 let the topic where it was made, and no other,
// recognise it when a cycle of chains brings it back.
const uidSize, uidTagAt = 16, 12

func newEvent(kind store.Kind, publisher string, in *store.Topic) *store.Event {
	now := time.Now().UnixMicro()
	var uid [uidSize]byte
	binary.BigEndian.PutUint64(uid[:], uint64(now)<<8)
	_, _ = rand.Read(uid[7:]) // it never fails
	if in != nil {
		tag := uidTag(uid[:], in)
		copy(uid[uidTagAt:], tag[:])
	}
	return &store.Event{Kind: kind, At: now, UID: hex.EncodeToString(uid[:]), Publisher: publisher}
}

func uidTag(uid []byte, t *store.Topic) [uidSize - uidTagAt]byte {
	sum := sha256.Sum256(append(binary.AppendVarint(uid[:uidTagAt:uidTagAt], t.Created), t.Node...))
	return [uidSize - uidTagAt]byte(sum[:])
}

// isOwnUID reports whether a UID has the form that this software gives it.
func isOwnUID(text string) bool {
	uid, err := hex.DecodeString(text)
	return err == nil && len(uid) == uidSize
}

func cameFrom(text string, t *store.Topic) bool {
	uid, _ := hex.DecodeString(text)
	return isOwnUID(text) && uidTag(uid, t) == [uidSize - uidTagAt]byte(uid[uidTagAt:])
}
