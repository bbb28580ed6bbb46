// Command broker serves one Grid. The operator runs it, and sends it its Policy.
// The audit log goes to standard output, and everything else to standard error.
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/xmppgrid/xmppgrid/broker"
)

func main() {
	slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, nil)))
	if err := run(); err != nil {
		slog.Error("the broker has stopped", "error", err)
		os.Exit(1)
	}
}

func run() error {
	config := broker.Config{Audit: os.Stdout, Clients: make([]net.Listener, 2)}
	flag.StringVar(&config.Domain, "domain", "", "the Grid's domain")
	flag.StringVar(&config.Grid, "grid-uid", "", "the UID of the Grid resource")
	flag.StringVar(&config.DataDir, "data-dir", "/var/lib/xmppgrid", "folder of the SQLite store")
	flag.DurationVar(&config.PolicyWait, "policy-wait", 30*time.Second, "how long to wait for the operator before serving the stored policy")
	flag.StringVar(&config.Name, "grid", "", "the Grid's namespace/name, which a database is reserved for")
	uriFile := flag.String("postgres-uri-file", "", "file with the URI of a PostgreSQL database, in place of SQLite")
	tlsDir := flag.String("tls-dir", "/etc/xmppgrid/tls", "folder with the broker's tls.crt and tls.key")
	adminDir := flag.String("admin-dir", "/etc/xmppgrid/admin", "folder with the operator's tls.crt")
	bind := flag.String("bind", os.Getenv("XMPPGRID_BIND"), "IP address to listen on (default: $XMPPGRID_BIND, or all)")
	ports := map[*net.Listener]*int{
		&config.Clients[0]: flag.Int("port", 5222, "port for STARTTLS"),
		&config.Clients[1]: flag.Int("tls-port", 5223, "port for direct TLS"),
		&config.Peers:      flag.Int("peer-port", 5269, "port for peer grids"),
		&config.HTTPS:      flag.Int("https-port", 8443, "port for Security Event Tokens"),
		&config.Health:     flag.Int("health-port", 8080, "port for /healthz, /readyz and /metrics"),
		&config.Admin:      flag.Int("admin-port", 9443, "port for the admin API"),
		&config.Activity:   flag.Int("activity-port", 8081, "port on loopback for gridctl status"),
	}
	flag.Parse()
	if config.Domain == "" {
		return errors.New("--domain is required")
	}
	if *uriFile != "" {
		config.Postgres = func() (string, error) {
			uri, err := os.ReadFile(*uriFile)
			return string(uri), err
		}
	}

	config.Certificate = broker.CertificateFiles(filepath.Join(*tlsDir, "tls.crt"), filepath.Join(*tlsDir, "tls.key"))
	config.AdminKey = func() (string, error) { return broker.PinOfFile(filepath.Join(*adminDir, "tls.crt")) }
	_, certificateErr := config.Certificate()
	_, adminErr := config.AdminKey()
	if err := errors.Join(certificateErr, adminErr); err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for listener, port := range ports {
		host := *bind
		if listener == &config.Activity && !net.ParseIP(host).IsLoopback() {
			host = "127.0.0.1"
		}
		var err error
		if *listener, err = new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, strconv.Itoa(*port))); err != nil {
			return err
		}
	}
	b, err := broker.Start(ctx, config)
	if err != nil {
		return err
	}
	slog.Info("started", "domain", config.Domain)
	<-ctx.Done()
	stop() // a second signal ends it at once
	return b.Close()
}
