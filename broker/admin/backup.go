package admin

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const pathBackup = "/v1/backup"

// stallTimeout ends a backup or a restore whose other side has stopped.
const stallTimeout = time.Minute

// RestoreOptions are the choices of a restore.
type RestoreOptions struct {
	// Replace allows discarding the events that the Grid holds now.
	Replace bool
	// WithAffiliations also restores the rights that owners handed out over XMPP.
	WithAffiliations bool
}

// patient moves a connection's deadline on with each read and write.
type patient struct {
	w http.ResponseWriter
	r io.Reader
}

func (p patient) Write(data []byte) (int, error) {
	_ = http.NewResponseController(p.w).SetWriteDeadline(time.Now().Add(stallTimeout)) // the write reports a closed connection
	return p.w.Write(data)
}

func (p patient) Read(data []byte) (int, error) {
	control := http.NewResponseController(p.w)
	_ = control.SetReadDeadline(time.Now().Add(stallTimeout)) // the read reports a closed connection
	defer func() { _ = control.SetReadDeadline(time.Time{}) }()
	return p.r.Read(data)
}

func handleBackups(mux *http.ServeMux, b Broker) {
	mux.HandleFunc("GET "+pathBackup, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/gzip")
		if err := b.Backup(r.Context(), patient{w: w}); err != nil {
			panic(http.ErrAbortHandler) // so that what was sent cannot pass for the whole
		}
	})
	mux.HandleFunc("PUT "+pathBackup, func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		options := RestoreOptions{Replace: query.Get("replace") == "true", WithAffiliations: query.Get("withAffiliations") == "true"}
		respond(w, struct{}{}, b.Restore(r.Context(), patient{w, r.Body}, options))
	})
}

// Backup implements Broker.
func (c *Client) Backup(ctx context.Context, out io.Writer) error {
	response, err := c.send(ctx, http.MethodGet, pathBackup, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(out, response.Body)
	return err
}

// Restore implements Broker.
func (c *Client) Restore(ctx context.Context, in io.Reader, options RestoreOptions) error {
	query := url.Values{"replace": {strconv.FormatBool(options.Replace)}, "withAffiliations": {strconv.FormatBool(options.WithAffiliations)}}
	response, err := c.send(ctx, http.MethodPut, pathBackup+"?"+query.Encode(), io.NopCloser(in))
	if err != nil {
		return err
	}
	return response.Body.Close()
}
