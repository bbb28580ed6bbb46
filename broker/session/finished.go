package session

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.org/x/crypto/cryptobyte"
)

// Clients built on Python's ssl module, slixmpp among them, bind SCRAM with
// tls-unique even under TLS 1.3, for which RFC 9266 does not define it. What they
// use is their Finished message, which covers the whole handshake and so is a
// sound binding. Without it they could not log in at all: their fallback claims
// that no binding was offered, which RFC 5802 §6 makes a server refuse.
//
// crypto/tls does not expose that message, so it is decrypted from a recording.

// maxRecording has room for any ordinary handshake.
const maxRecording = 16 << 10

// recording holds the client's side of a handshake until the login is over.
type recording struct {
	records, secret []byte
}

// Write takes the key log of crypto/tls, and keeps only the secret that protects
// the client's handshake messages.
func (r *recording) Write(line []byte) (int, error) {
	if fields := strings.Fields(string(line)); len(fields) == 3 && fields[0] == "CLIENT_HANDSHAKE_TRAFFIC_SECRET" {
		r.secret, _ = hex.DecodeString(fields[2]) // without it there is just no binding
	}
	return len(line), nil
}

// finished returns the content of the client's Finished message, or nil.
func (r *recording) finished(suite uint16) []byte {
	const applicationData, finished = 23, 20
	aead, iv, err := handshakeCipher(suite, r.secret)
	if err != nil {
		return nil
	}
	var messages cryptobyte.String
	var header []byte
	for records, seq := cryptobyte.String(r.records), byte(0); records.ReadBytes(&header, 5); {
		var record []byte
		if !records.ReadBytes(&record, int(header[3])<<8|int(header[4])) {
			break
		} else if header[0] != applicationData {
			continue
		}
		nonce := append(iv[:11:11], iv[11]^seq)
		plain, err := aead.Open(nil, nonce, record, header)
		if plain = bytes.TrimRight(plain, "\x00"); err != nil || len(plain) == 0 {
			break // the handshake is over, and other keys are in use
		}
		messages, seq = append(messages, plain[:len(plain)-1]...), seq+1
	}
	var kind uint8
	var body cryptobyte.String
	for messages.ReadUint8(&kind) && messages.ReadUint24LengthPrefixed(&body) {
		if kind == finished {
			return body
		}
	}
	return nil
}

// handshakeCipher follows RFC 8446 §7.3.
func handshakeCipher(suite uint16, secret []byte) (aead cipher.AEAD, iv []byte, err error) {
	hash, keySize := sha256.New, uint8(32)
	switch suite {
	case tls.TLS_AES_128_GCM_SHA256:
		keySize = 16
	case tls.TLS_AES_256_GCM_SHA384:
		hash = sha512.New384
	}
	key, keyErr := hkdf.Expand(hash, secret, string([]byte{0, keySize})+"\x09tls13 key\x00", int(keySize))
	iv, ivErr := hkdf.Expand(hash, secret, "\x00\x0c\x08tls13 iv\x00", 12)
	if err := errors.Join(keyErr, ivErr); err != nil {
		return nil, nil, err
	}
	if suite == tls.TLS_CHACHA20_POLY1305_SHA256 {
		aead, err = chacha20poly1305.New(key)
		return aead, iv, err
	}
	block, err := aes.NewCipher(key)
	if err == nil {
		aead, err = cipher.NewGCM(block)
	}
	return aead, iv, err
}
