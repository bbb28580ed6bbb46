package session

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"strings"

	"github.com/xdg-go/scram"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// scramMechanisms are in the order of preference of RFC 8600 §8.3.1.
var scramMechanisms = []string{"SCRAM-SHA-256-PLUS", "SCRAM-SHA-256", "SCRAM-SHA-1-PLUS", "SCRAM-SHA-1"}

// channelBindings returns those that the connection supports, strongest first.
func (s *Server) channelBindings(t *transport) []scram.ChannelBinding {
	state := t.tls.ConnectionState()
	var bindings []scram.ChannelBinding
	if binding, err := scram.NewTLSExporterBinding(&state); err == nil {
		bindings = append(bindings, binding)
	}
	if state.TLSUnique != nil { // only before TLS 1.3
		bindings = append(bindings, scram.NewTLSUniqueBinding(state.TLSUnique))
	}
	// The library takes the server's certificate from where a client would find it.
	if own, err := s.options.TLS.GetCertificate(&tls.ClientHelloInfo{}); err == nil {
		if binding, err := scram.NewTLSServerEndpointBinding(&tls.ConnectionState{PeerCertificates: []*x509.Certificate{own.Leaf}}); err == nil {
			bindings = append(bindings, binding)
		}
	}
	return bindings
}

// writeChannelBindings writes the stream feature of XEP-0440.
func (s *Server) writeChannelBindings(b *wire.Buffer, t *transport) *wire.Buffer {
	b.Open("sasl-channel-binding", "xmlns", "urn:xmpp:sasl-cb:0")
	for _, binding := range s.channelBindings(t) {
		b.Empty("channel-binding", "type", string(binding.Type))
	}
	return b.Close("sasl-channel-binding")
}

// scram runs RFC 5802. An unknown name goes through the same steps as a known
// one, and fails like a wrong password.
func (s *Server) scram(t *transport, mechanism string, first []byte) (proved login, final []byte, err error) {
	if first == nil {
		if first, err = t.challenge(nil); err != nil {
			return proved, nil, err
		}
	}
	conversation, err := s.scramConversation(t, mechanism, string(first), &proved)
	if err != nil {
		return proved, nil, err
	}
	challenge, err := conversation.Step(string(first))
	if err != nil || demandsExtension(first) {
		condition := "malformed-request"
		if challenge == scram.ErrServerDoesSupportChannelBinding {
			condition = "not-authorized"
		}
		return proved, nil, &saslFailure{condition: condition, cause: "the first SCRAM message is invalid, or denies that channel binding was offered"}
	}
	response, err := t.challenge([]byte(challenge))
	if err != nil {
		return proved, nil, err
	}
	verifier, err := conversation.Step(string(response))
	if s.topics.Rules().Suspended {
		return proved, nil, errSuspended
	} else if proved.password == nil {
		return proved, nil, &saslFailure{condition: "not-authorized", platform: proved.platform, cause: "no grant with a password is in force for this name"}
	} else if err != nil || !conversation.Valid() || demandsExtension(response) {
		return proved, nil, &saslFailure{condition: "not-authorized", platform: proved.platform, cause: "the password or the channel binding is wrong"}
	}
	if authzid := conversation.AuthzID(); authzid != "" {
		if wanted, err := policy.ParseJID(authzid); err != nil || wanted.String() != proved.platform {
			return proved, nil, &saslFailure{condition: "invalid-authzid", platform: proved.platform, cause: "a platform cannot act as another"}
		}
	}
	return proved, []byte(verifier), nil
}

// demandsExtension follows RFC 5802 §5.1. The library looks only before the name.
func demandsExtension(message []byte) bool { return bytes.Contains(message, []byte(",m=")) }

// scramConversation fills in proved when the exchange names its user.
func (s *Server) scramConversation(t *transport, mechanism, first string, proved *login) (*scram.ServerConversation, error) {
	hash, sha1 := scram.SHA256, strings.HasPrefix(mechanism, "SCRAM-SHA-1")
	if sha1 {
		hash = scram.SHA1
	}
	server, err := hash.NewServer(func(name string) (credentials scram.StoredCredentials, _ error) {
		rules := s.topics.Rules()
		if address, err := policy.ParseJID(name + "@" + rules.Domain); err == nil {
			name = address.String()
		}
		proved.platform = name
		credentials, proved.password = rules.SCRAM(name, sha1)
		return credentials, nil
	})
	if err != nil {
		return nil, err
	}
	plus := strings.HasSuffix(mechanism, "-PLUS")
	bindings := s.channelBindings(t)
	if state := t.tls.ConnectionState(); state.Version == tls.VersionTLS13 && strings.HasPrefix(first, "p=tls-unique,") {
		if finished := t.recording.finished(state.CipherSuite); finished != nil {
			bindings = append(bindings, scram.NewTLSUniqueBinding(finished))
		}
	}
	for _, binding := range bindings {
		switch {
		case !plus && !strings.HasPrefix(first, "p="):
			// Knowing of a binding makes it refuse the flag "y" as a downgrade (RFC 5802 §6).
			return server.NewConversationWithChannelBinding(binding), nil
		case plus && strings.HasPrefix(first, "p="+string(binding.Type)+","):
			return server.NewConversationWithChannelBindingRequired(binding), nil
		}
	}
	return nil, &saslFailure{condition: "malformed-request", cause: "the channel binding does not fit the mechanism or the connection"}
}
