package broker

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

const (
	answerTimeout   = time.Minute
	idleTimeout     = 2 * time.Minute
	shutdownTimeout = 5 * time.Second
)

// maxHTTPSConnections bounds the connections of transmitters. More wait to be accepted.
const maxHTTPSConnections = 8192

func limited(listener net.Listener) net.Listener {
	if listener == nil {
		return nil
	}
	return netutil.LimitListener(listener, maxHTTPSConnections)
}

// loginTimeout also bounds an HTTP request, until its handler allows more.
func (b *Broker) loginTimeout() time.Duration { return cmp.Or(b.config.LoginTimeout, 15*time.Second) }

// serveHTTP serves plain HTTP if config is nil.
func (b *Broker) serveHTTP(listener net.Listener, handler http.Handler, config *tls.Config) {
	if listener == nil {
		return
	}
	server := &http.Server{
		Handler: handler, TLSConfig: config, ReadHeaderTimeout: b.loginTimeout(), IdleTimeout: idleTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
	}
	if listener != b.config.Admin { // a backup takes as long as it makes progress
		server.ReadTimeout, server.WriteTimeout = b.loginTimeout(), answerTimeout
	}
	b.httpMu.Lock()
	b.http = append(b.http, server)
	b.httpMu.Unlock()
	b.serving.Go(func() {
		var err error
		if config == nil {
			err = server.Serve(listener)
		} else {
			err = server.ServeTLS(listener, "", "")
		}
		if !errors.Is(err, http.ErrServerClosed) {
			slog.Error("an HTTP server has stopped", "address", listener.Addr().String(), "error", err)
		}
	})
}

func (b *Broker) stopHTTP() {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
	defer cancel()
	b.httpMu.Lock()
	servers := b.http
	b.httpMu.Unlock()
	for _, server := range servers {
		if server.Shutdown(ctx) != nil {
			_ = server.Close() // it only repeats what Shutdown reported
		}
	}
}

// Ready says why platforms are not served, or nil if they are.
func (b *Broker) Ready() error {
	if !b.open.Load() {
		return errors.New("waiting for a policy")
	} else if b.topics.Rules().Suspended {
		return errors.New("the store cannot be reached, or is not the one that the Grid had")
	}
	return nil
}

func (b *Broker) health(metrics http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := b.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	return mux
}
