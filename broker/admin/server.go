package admin

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Broker is what the API drives. The broker implements it, and so does Client.
type Broker interface {
	// Apply returns once the Policy is enforced. With ErrStale it also returns the State.
	Apply(ctx context.Context, p *policy.Policy) (State, error)
	State(ctx context.Context) (State, error)
	Backup(ctx context.Context, out io.Writer) error
	Restore(ctx context.Context, in io.Reader, options RestoreOptions) error
}

// ServerTLS returns the TLS configuration of the API. It admits only the key that pin returns.
func ServerTLS(certificate func(*tls.ClientHelloInfo) (*tls.Certificate, error), pin func() (string, error)) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, GetCertificate: certificate, SessionTicketsDisabled: true,
		ClientAuth: tls.RequireAnyClientCert, VerifyConnection: pinned("the operator", pin),
	}
}

// Handler serves the API, under ServerTLS. It checks the key again for each request,
// so that replacing it also shuts out the connections that are open.
func Handler(b Broker, pin func() (string, error)) http.Handler {
	mux, check := routes(b), pinned("the operator", pin)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := check(*r.TLS); err != nil {
			w.Header().Set("Connection", "close")
			http.Error(w, err.Error(), http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func routes(b Broker) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("PUT "+pathPolicy, func(w http.ResponseWriter, r *http.Request) {
		p, err := policy.Decode(http.MaxBytesReader(w, r.Body, policy.MaxSize))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		state, err := b.Apply(r.Context(), p)
		respond(w, state, err)
	})
	mux.HandleFunc("GET "+pathState, func(w http.ResponseWriter, r *http.Request) {
		state, err := b.State(r.Context())
		respond(w, state, err)
	})
	handleBackups(mux, b)
	return mux
}

func respond(w http.ResponseWriter, result any, err error) {
	if err != nil && !errors.Is(err, ErrStale) {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if err != nil {
		w.WriteHeader(http.StatusConflict)
	}
	_ = json.NewEncoder(w).Encode(result) // the caller has gone
}
