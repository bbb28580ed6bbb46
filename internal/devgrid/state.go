package devgrid

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

// private is the part of the state folder that is not for platforms. No grant can
// have this name.
const private = ".broker"

// state is the state folder: what a cluster would remember.
type state struct {
	dir string
	ca  *pki.Pair
	memory
}

// memory is what has to be known of earlier versions of the files.
type memory struct {
	// Created holds when each resource was first seen.
	Created map[string]time.Time `json:"created"`
	// Keys holds, by grant, the JID and keyRevision that its key was made for. A
	// grant that was revoked has none, so it gets a new key.
	Keys map[string]string `json:"keys"`
	// Grants and Topics are as last applied, so that their removal can be enforced.
	Grants []*v1alpha1.PlatformGrant `json:"grants"`
	Topics []*v1alpha1.Topic         `json:"topics"`
}

func openState(dir string) (*state, error) {
	s := &state{dir: dir}
	data, err := os.ReadFile(s.path(private, "memory.json"))
	if err == nil {
		err = json.Unmarshal(data, &s.memory)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the state in %s: %w", dir, err)
	}
	if s.ca, err = s.load("ca.crt", filepath.Join(private, "ca.key")); errors.Is(err, fs.ErrNotExist) {
		if s.ca, err = pki.NewCA("gridctl dev CA"); err == nil {
			err = s.write(map[string][]byte{"ca.crt": s.ca.CertPEM, filepath.Join(private, "ca.key"): s.ca.KeyPEM})
		}
	}
	return s, err
}

func (s *state) path(elements ...string) string {
	return filepath.Join(append([]string{s.dir}, elements...)...)
}

func (s *state) load(certFile, keyFile string) (*pki.Pair, error) {
	certPEM, certErr := os.ReadFile(s.path(certFile))
	keyPEM, keyErr := os.ReadFile(s.path(keyFile))
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	return pki.Load(certPEM, keyPEM)
}

// write replaces each file that differs in one step, so that no reader sees half.
func (s *state) write(files map[string][]byte) error {
	for name, content := range files {
		path := s.path(name)
		if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, content) {
			continue
		}
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := os.WriteFile(path+"~", content, 0o600); err != nil {
			return err
		}
		if err := os.Rename(path+"~", path); err != nil {
			return err
		}
	}
	return nil
}

func (s *state) save() error {
	data, err := json.Marshal(s.memory)
	if err != nil {
		return err
	}
	return s.write(map[string][]byte{filepath.Join(private, "memory.json"): data})
}

// key returns a grant's certificate, making a new one if fresh is set or there is none.
func (s *state) key(name, jid string, fresh bool) (*pki.Pair, error) {
	if name == "ca" {
		return nil, errors.New(`a PlatformGrant named "ca" would overwrite ca.crt in the state folder; rename it`)
	}
	pair, err := s.load(name+".crt", name+".key")
	if !fresh && err == nil && pair.Leaf.CheckSignatureFrom(s.ca.Leaf) == nil {
		return pair, nil
	}
	if pair, err = s.ca.Issue(pki.Platform(jid)); err != nil {
		return nil, err
	}
	return pair, s.write(map[string][]byte{name + ".crt": pair.CertPEM, name + ".key": pair.KeyPEM})
}

// writeFolder writes what the grant's Secret would hold. pair may be nil.
func (s *state) writeFolder(name, jid, domain, address string, pair *pki.Pair) error {
	content := map[string][]byte{"ca.crt": s.ca.CertPEM, "jid": []byte(jid), "address": []byte(address), "service": []byte(policy.ServiceOf(domain))}
	if pair != nil {
		content["tls.crt"], content["tls.key"] = pair.CertPEM, pair.KeyPEM
	}
	files := map[string][]byte{}
	for file, data := range content {
		files[filepath.Join(name, file)] = data
	}
	return s.write(files)
}
