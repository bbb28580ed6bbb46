// Package devgrid runs a broker on loopback from manifest files, standing in for
// the cluster, the operator and cert-manager.
package devgrid

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/internal/textfile"
)

// pollEvery is how often the files are read. An edit counts once two reads agree,
// so that a file which is half saved does not look like a deletion.
const pollEvery = 100 * time.Millisecond

// Options say what to run.
type Options struct {
	Paths []string
	Stdin io.Reader
	// Grid chooses one if the files hold several.
	Grid     string
	StateDir string
	// Port is for XMPP clients, and is chosen by the system if it is zero. The
	// others are not opened if they are zero.
	Port, HTTPPort, PeerPort int
	// Audit receives the audit log, and Report is called with each message for the user.
	Audit  io.Writer
	Report func(format string, args ...any)
}

type devGrid struct {
	Options
	state   *state
	broker  *broker.Broker
	address string
	// stdin keeps what was read from there, as that can be done only once.
	stdin []manifest.File

	objects   []manifest.Object
	grid      *manifest.Grid
	passwords compile.Passwords
	// until is when something next expires, or zero.
	until time.Time
}

// Run serves until ctx ends. It does not start if the files have a fault that the
// API server would refuse.
func Run(ctx context.Context, options Options) (err error) {
	d := &devGrid{Options: options}
	if slices.Contains(d.Paths, textfile.Stdin) {
		d.stdin = manifest.ReadFiles([]string{textfile.Stdin}, d.Stdin)
		d.Paths = slices.DeleteFunc(slices.Clone(d.Paths), func(path string) bool { return path == textfile.Stdin })
	}
	files := d.readFiles()
	set := manifest.Parse(files)
	if err := set.Err(); err != nil {
		return err
	}
	if err := d.choose(set.Objects); err != nil {
		return err
	}
	if err := d.start(ctx); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.broker.Close()) }()
	if err := d.apply(ctx); err != nil {
		return err
	}
	d.Report("Grid %q is serving %s at %s, with STARTTLS and direct TLS", d.grid.Grid.Name, d.grid.Grid.Spec.Domain, d.address)
	d.Report("The credentials are in %s", filepath.Join(d.StateDir, "<grant>"))
	d.follow(ctx, files)
	return nil
}

func (d *devGrid) readFiles() []manifest.File {
	state, _ := filepath.Abs(d.StateDir) // without a working folder no file could be read either
	return append(slices.DeleteFunc(manifest.ReadFiles(d.Paths, nil), func(f manifest.File) bool {
		path, _ := filepath.Abs(f.Name)
		return strings.HasPrefix(path, filepath.Join(state, private))
	}), d.stdin...)
}

// start writes the credentials first, so that whoever finds the port open finds them too.
func (d *devGrid) start(ctx context.Context) (err error) {
	if d.state, err = openState(d.StateDir); err != nil {
		return err
	}
	if err := d.checkAgainstState(); err != nil {
		return err
	}
	spec := d.grid.Grid.Spec
	server, err := d.state.ca.Issue(pki.Server(string(spec.Domain), spec.TLS.DNSNames...))
	if err != nil {
		return err
	}
	d.address = loopback(d.Port)
	d.compile()
	config := broker.Config{
		Domain: string(spec.Domain), Grid: gridUID, DataDir: d.state.path(private), Audit: d.Audit, Clients: make([]net.Listener, 1),
		Certificate: func() (*tls.Certificate, error) { return &server.Certificate, nil },
	}
	// The clients' port opens last, so that it can be taken as the sign of all.
	for _, p := range []struct {
		listener *net.Listener
		port     int
	}{{&config.HTTPS, d.HTTPPort}, {&config.Peers, d.PeerPort}, {&config.Clients[0], d.Port}} {
		if p.port == 0 && p.listener != &config.Clients[0] {
			continue
		}
		if *p.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", loopback(p.port)); err != nil {
			return err
		}
	}
	d.address = config.Clients[0].Addr().String()
	d.broker, err = broker.Start(ctx, config)
	return err
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

func (d *devGrid) follow(ctx context.Context, applied []manifest.File) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for previous := applied; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		files := d.readFiles()
		edited := slices.Equal(files, previous) && !slices.Equal(files, applied)
		if previous = files; edited {
			applied = files
			d.reload(manifest.Parse(files))
		}
		if !edited && (d.until.IsZero() || time.Now().Before(d.until)) {
			continue
		}
		if err := d.apply(ctx); err != nil {
			d.Report("Cannot apply the change: %s", err)
		} else if edited {
			d.Report("Applied the change")
		}
	}
}

// reload takes what is valid. As in a cluster, a resource whose edit is refused
// stays as it was, and holds up no other.
func (d *devGrid) reload(set *manifest.Set) {
	faulty, present := map[string]bool{}, map[string]bool{}
	for _, fault := range set.Faults {
		faulty[fault.File] = true
		d.Report("Refused: %s", fault)
	}
	for _, o := range set.Objects {
		present[o.Key()] = true
	}
	objects := d.keepImmutable(set.Objects)
	for _, o := range d.objects {
		unreadable := slices.ContainsFunc(set.Faults, func(f manifest.Fault) bool {
			return strings.HasPrefix(o.File, filepath.Clean(f.File)+string(filepath.Separator))
		})
		if !present[o.Key()] && (faulty[o.File] || unreadable || o.Object == d.grid.Grid) {
			if objects = append(objects, o); !faulty[o.File] && !unreadable {
				d.Report("Refused: Grid %q cannot be renamed or removed while it is being served", o.GetName())
			}
		}
	}
	if err := d.choose(objects); err != nil {
		d.Report("Refused: %s", err)
	}
}

func (d *devGrid) choose(objects []manifest.Object) error {
	grids, orphans := manifest.Grids(objects)
	grid, err := manifest.Choose(grids, d.Grid, func(g *manifest.Grid) string { return g.Grid.Name })
	if err != nil {
		return err
	}
	if d.grid != nil && grid.Grid.Spec.Domain != d.grid.Grid.Spec.Domain {
		d.Report("Refused: Grid %q: spec.domain is immutable", grid.Grid.Name)
		grid.Grid.Spec.Domain = d.grid.Grid.Spec.Domain
	}
	if d.grid != nil {
		grid.Grid.Status = d.grid.Grid.Status
	}
	for _, orphan := range orphans {
		d.Report("Not in force: %s", orphan)
	}
	d.objects, d.grid, d.Grid = objects, grid, grid.Grid.Name
	return nil
}
