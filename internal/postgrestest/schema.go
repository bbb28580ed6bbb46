// Package postgrestest gives tests a real PostgreSQL.
package postgrestest

import (
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Variable names the environment variable that makes tests keep their stores in
// PostgreSQL. It holds the URI of a database that they may fill with schemas.
const Variable = "XMPPGRID_TEST_POSTGRES"

// Exec runs statements on a connection of their own.
func Exec(ctx context.Context, uri, statements string) error {
	conn, err := pgx.Connect(ctx, uri)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, statements)
	return errors.Join(err, conn.Close(ctx))
}

// NewSchema makes an empty schema, and returns a URI that leads to it.
func NewSchema(ctx context.Context, database string) (*url.URL, error) {
	uri, err := url.Parse(database)
	if err != nil {
		return nil, err
	}
	name, query := "test_"+strings.ToLower(rand.Text()), uri.Query()
	query.Set("search_path", name)
	uri.RawQuery = query.Encode()
	return uri, Exec(ctx, database, "CREATE SCHEMA "+name)
}
