package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// Replicas is what brokers that share a store need to work as one.
type Replicas struct {
	store *Store
	*postgres
	// conn is the lease's own, so that no other work can hold up a renewal.
	conn *pgx.Conn
}

// Replicas returns nil unless the store can be shared. Call it once.
func (s *Store) Replicas() *Replicas {
	if b, ok := s.backend.(*postgres); ok {
		return &Replicas{store: s, postgres: b}
	}
	return nil
}

// Shared reports whether other brokers may be using the store.
func (s *Store) Shared() bool {
	_, ok := s.backend.(*postgres)
	return ok
}

// Interrupt fails all the work that is waiting for the database.
func (r *Replicas) Interrupt() { r.interrupt() }

func (r *Replicas) connect(ctx context.Context) (*pgx.Conn, error) {
	config := r.config.Copy()
	if err := r.renewLogin(ctx, config); err != nil {
		return nil, err
	}
	return pgx.ConnectConfig(ctx, config)
}

// onLeaseConn is for one goroutine at a time.
func (r *Replicas) onLeaseConn(ctx context.Context, use func(*pgx.Conn) error) (err error) {
	if r.conn == nil {
		if r.conn, err = r.connect(ctx); err != nil {
			return err
		}
	}
	if err = use(r.conn); err != nil {
		_ = r.conn.Close(ctx) // it is broken already
		r.conn = nil
	}
	return err
}

// Roster is the state of the replicas.
type Roster struct {
	// Revision is that of the stored Policy.
	Revision int64
	// Leading is set if this replica holds the oldest lease.
	Leading bool
	// Others counts the Grid's other live replicas, and Foreign those of another Grid.
	Others, Foreign int
}

// Roster reads the leases. Expiry goes by the database's clock alone.
func (r *Replicas) Roster(ctx context.Context, grid string) (roster Roster, _ error) {
	err := r.onLeaseConn(ctx, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, `WITH live AS (SELECT * FROM replicas WHERE expires > clock_timestamp()) SELECT
			coalesce((SELECT convert_from(value, 'UTF8')::bigint FROM settings WHERE name = 'revision'), 0),
			coalesce((SELECT id = $1 FROM live ORDER BY joined, id LIMIT 1), false),
			(SELECT count(*) FROM live WHERE id <> $1 AND grid = $2), (SELECT count(*) FROM live WHERE grid <> $2)`,
			r.replica, grid).Scan(&roster.Revision, &roster.Leading, &roster.Others, &roster.Foreign)
	})
	return roster, err
}

// Renew takes or extends this replica's lease. It also clears up after replicas
// whose lease has run out, and ends their connections with whatever they hold.
func (r *Replicas) Renew(ctx context.Context, grid string, revision int64, lease time.Duration) error {
	return r.onLeaseConn(ctx, func(conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, `INSERT INTO replicas VALUES ($1, $2, $3, clock_timestamp(), clock_timestamp() + $4)
			ON CONFLICT (id) DO UPDATE SET revision = excluded.revision, expires = excluded.expires,
			joined = CASE WHEN replicas.expires > clock_timestamp() THEN replicas.joined ELSE excluded.joined END`, r.replica, grid, revision, lease)
		if err != nil {
			return err
		}
		_, err = conn.Exec(ctx, `WITH dead AS (DELETE FROM replicas WHERE expires < clock_timestamp() RETURNING id)
			SELECT pg_terminate_backend(pid) FROM dead JOIN pg_stat_activity ON application_name = 'xmppgrid ' || id AND usename = current_user`)
		return err
	})
}

// Leave gives up the lease, so that nobody has to wait for it to run out.
func (r *Replicas) Leave(ctx context.Context) error {
	return r.onLeaseConn(ctx, func(conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "DELETE FROM replicas WHERE id = $1", r.replica)
		return errors.Join(err, conn.Close(ctx))
	})
}

// Enforced returns the lowest revision that a live replica may be serving, which
// is at most the given one.
func (r *Replicas) Enforced(atMost int64) (revision int64, err error) {
	_, err = r.store.row("SELECT least(min(revision), ?) FROM replicas WHERE expires > clock_timestamp()", args(atMost), &revision)
	return revision, err
}

// Notice says what another replica has committed, apart from Changes.
type Notice struct {
	Policy, Relayed bool
	Topics          []int64
}

// Listen calls wake whenever another replica has committed, until ctx ends or the
// connection fails. What happens in between is not reported, so poll as well.
func (r *Replicas) Listen(ctx context.Context, wake func(Notice)) error {
	conn, err := r.connect(ctx)
	if err != nil {
		return err
	}
	defer func() {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = conn.Close(closing) // it may be broken already
	}()
	if _, err := conn.Exec(ctx, "DO $$ BEGIN EXECUTE 'LISTEN xmppgrid_' || "+storeKey+"; END $$"); err != nil {
		return err
	}
	for {
		notification, err := conn.WaitForNotification(ctx)
		if err != nil {
			return err
		}
		words := strings.Fields(notification.Payload)
		if len(words) == 0 || words[0] == r.replica {
			continue
		}
		notice := Notice{Policy: slices.Contains(words, "policy"), Relayed: slices.Contains(words, "relayed")}
		for _, word := range words[1:] {
			if id, err := strconv.ParseInt(word, 10, 64); err == nil {
				notice.Topics = append(notice.Topics, id)
			}
		}
		wake(notice)
	}
}

// Bind records that this replica has an address, and sends notice to the replica
// that had it, if that is another.
func (r *Replicas) Bind(address, platform string, since int64, notice []byte) error {
	return r.store.Update(func(tx *Tx) error {
		var holder string
		if found, err := tx.row("DELETE FROM sessions WHERE address = ? RETURNING replica", args(address), &holder); err != nil {
			return err
		} else if found && holder != r.replica {
			if err := tx.relay(holder, notice); err != nil {
				return err
			}
		}
		return tx.exec("INSERT INTO sessions (address, platform, replica, since) VALUES (?, ?, ?, ?)", address, platform, r.replica, since)
	})
}

// Unbind undoes the Bind that had the same values.
func (r *Replicas) Unbind(address string, since int64) error {
	return r.store.Update(func(tx *Tx) error {
		return tx.exec("DELETE FROM sessions WHERE address = ? AND replica = ? AND since = ?", address, r.replica, since)
	})
}

// Holders returns the other live replicas that have an address: that very one if
// it has a resource, or else any of the platform's.
func (r *Replicas) Holders(address, platform string) ([]string, error) {
	return list(r.store.Reader, `SELECT DISTINCT s.replica FROM sessions s JOIN replicas r ON r.id = s.replica
		WHERE s.platform = ? AND ? IN (s.address, s.platform) AND r.id <> ? AND r.expires > clock_timestamp()`,
		args(platform, address, r.replica), func(id *string) []any { return args(id) })
}

// Relay sends content to a replica, or to all if that is empty.
func (r *Replicas) Relay(replica string, content []byte) error {
	return r.store.Update(func(tx *Tx) error { return tx.relay(replica, content) })
}

// relay needs an exclusive transaction, which keeps the seqs in commit order.
func (tx *Tx) relay(replica string, content []byte) error {
	tx.relayed = true
	return tx.exec("INSERT INTO relay (replica, content) VALUES (?, ?)", replica, content)
}

// Relayed is one thing that was relayed.
type Relayed struct {
	Seq     int64
	Content []byte
}

// Relayed returns some of what has been sent to this replica after the given seq.
func (r *Replicas) Relayed(after int64) ([]Relayed, error) {
	return list(r.store.Reader, "SELECT seq, content FROM relay WHERE seq > ? AND replica IN (?, '') ORDER BY seq LIMIT 64",
		args(after, r.replica), func(row *Relayed) []any { return args(&row.Seq, &row.Content) })
}

// Tidy removes what was relayed long ago, and the sessions of replicas that are gone.
func (r *Replicas) Tidy() error {
	return r.store.Update(func(tx *Tx) error {
		if err := tx.exec("DELETE FROM relay WHERE at < now() - interval '30 seconds'"); err != nil {
			return err
		}
		return tx.exec("DELETE FROM sessions WHERE replica NOT IN (SELECT id FROM replicas)")
	})
}
