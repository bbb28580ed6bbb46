package broker

import (
	"bytes"
	"crypto/tls"
	"os"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// rereadEvery is how soon a renewed certificate is served.
const rereadEvery = time.Second

// CertificateFiles returns a Config.Certificate that follows two PEM files. While
// they are unreadable or do not match, it keeps the last good pair.
func CertificateFiles(certFile, keyFile string) func() (*tls.Certificate, error) {
	var (
		mu      sync.Mutex
		current *tls.Certificate
		loaded  []byte
		checked time.Time
	)
	return func() (*tls.Certificate, error) {
		mu.Lock()
		defer mu.Unlock()
		if current != nil && time.Since(checked) < rereadEvery {
			return current, nil
		}
		checked = time.Now()
		certPEM, err := os.ReadFile(certFile)
		if err == nil && (current == nil || !bytes.Equal(certPEM, loaded)) {
			var pair tls.Certificate
			if pair, err = tls.LoadX509KeyPair(certFile, keyFile); err == nil {
				current, loaded = &pair, certPEM
			}
		}
		if current == nil {
			return nil, err
		}
		return current, nil
	}
}

// PinOfFile returns the pin of the key in a PEM certificate file.
func PinOfFile(certFile string) (string, error) {
	data, err := os.ReadFile(certFile)
	if err != nil {
		return "", err
	}
	return policy.PinOfPEM(data)
}
