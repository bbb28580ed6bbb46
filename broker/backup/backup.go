// Package backup is the format of a backup, which is the same for both databases.
//
// It is gzip over lines of JSON: a header, then one array per row with its table's
// name first, and last a trailer that counts the rows. Together with gzip's
// checksum, the trailer shows that the whole has arrived.
package backup

import (
	"bufio"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"time"
)

const (
	format = "xmppgrid-backup"
	// version rises whenever Tables changes. Readers keep reading all earlier ones.
	version = 1
	// maxLine has room for the largest event in base64.
	maxLine = 64 << 20
)

// Column has a value of the type of the given zero value.
type Column struct {
	Name string
	Zero any
}

// Table is a kind of row. All but settings start with the ID of a topic.
type Table struct {
	Name    string
	Columns []Column
}

func number(name string) Column { return Column{name, int64(0)} }
func text(name string) Column   { return Column{name, ""} }
func flag(name string) Column   { return Column{name, false} }
func blob(name string) Column   { return Column{name, []byte(nil)} }

// Tables are in the order they are written.
var Tables = []*Table{
	{"settings", []Column{text("name"), blob("value")}},
	{"topics", []Column{number("id"), text("node"), flag("declared"), text("creator"), number("created"), text("config"), number("head"), number("swept")}},
	{"affiliations", []Column{number("topic"), text("platform"), text("affiliation")}},
	{"subscriptions", []Column{number("topic"), text("address"), text("platform"), flag("pending"), flag("muted"), text("labels"), number("since"), number("confirmed")}},
	{"chains", []Column{number("topic"), text("service"), text("node"), text("creator")}},
	{"seen", []Column{number("topic"), blob("hash"), number("at")}},
	{"items", []Column{number("topic"), number("label"), number("seq"), text("item"), number("at")}},
	{"events", []Column{
		number("topic"), number("seq"), number("kind"), number("at"), text("uid"), text("item"), number("label"), flag("marked"),
		text("publisher"), text("origin"), text("scope"), blob("payload"),
	}},
}

// Names returns the names of the columns.
func (t *Table) Names() []string {
	names := make([]string, len(t.Columns))
	for i, column := range t.Columns {
		names[i] = column.Name
	}
	return names
}

// NewRow returns a pointer for each column.
func (t *Table) NewRow() []any {
	row := make([]any, len(t.Columns))
	for i, column := range t.Columns {
		row[i] = reflect.New(reflect.TypeOf(column.Zero)).Interface()
	}
	return row
}

// Header says what a backup is of.
type Header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Domain  string    `json:"domain"`
	Taken   time.Time `json:"taken"`
}

type trailer struct {
	Rows int64 `json:"rows"`
}

// Writer writes a backup.
type Writer struct {
	gzip    *gzip.Writer
	encoder *json.Encoder
	rows    int64
}

// NewWriter writes the header.
func NewWriter(out io.Writer, domain string) (*Writer, error) {
	compressed, _ := gzip.NewWriterLevel(out, gzip.BestSpeed) // the level is valid
	w := &Writer{gzip: compressed, encoder: json.NewEncoder(compressed)}
	return w, w.encoder.Encode(Header{format, version, domain, time.Now().UTC()})
}

// Write adds a row.
func (w *Writer) Write(table *Table, row []any) error {
	w.rows++
	return w.encoder.Encode(append([]any{table.Name}, row...))
}

// Close completes the backup. Without it, no Reader accepts it.
func (w *Writer) Close() error { return errors.Join(w.encoder.Encode(trailer{w.rows}), w.gzip.Close()) }

// ErrDamaged reports a backup that is not whole.
var ErrDamaged = errors.New("the backup is truncated or damaged")

// Reader reads a backup.
type Reader struct {
	Header
	lines *bufio.Scanner
	rows  int64
}

// NewReader reads the header.
func NewReader(in io.Reader) (*Reader, error) {
	errNotBackup := errors.New("this is not a backup of a Grid, or too little of one")
	plain, err := gzip.NewReader(in)
	if err != nil {
		return nil, errNotBackup
	}
	r := &Reader{lines: bufio.NewScanner(plain)}
	r.lines.Buffer(nil, maxLine)
	if !r.lines.Scan() || json.Unmarshal(r.lines.Bytes(), &r.Header) != nil || r.Format != format {
		return nil, errNotBackup
	} else if r.Version > version {
		return nil, fmt.Errorf("the backup has format version %d, from a newer release, and this one reads up to %d", r.Version, version)
	}
	return r, nil
}

// Next returns the values of the next row. It returns io.EOF only once the whole
// backup has proved sound.
func (r *Reader) Next() (*Table, []any, error) {
	var fields []json.RawMessage
	var name string
	if !r.lines.Scan() {
		return nil, nil, r.damaged()
	} else if json.Unmarshal(r.lines.Bytes(), &fields) != nil {
		return nil, nil, r.end()
	} else if len(fields) == 0 || json.Unmarshal(fields[0], &name) != nil {
		return nil, nil, r.damaged()
	}
	i := slices.IndexFunc(Tables, func(t *Table) bool { return t.Name == name && len(t.Columns) == len(fields)-1 })
	if i < 0 {
		return nil, nil, r.damaged()
	}
	row := Tables[i].NewRow()
	for column := range row {
		if json.Unmarshal(fields[column+1], row[column]) != nil {
			return nil, nil, r.damaged()
		}
		row[column] = reflect.ValueOf(row[column]).Elem().Interface()
	}
	r.rows++
	return Tables[i], row, nil
}

// RowSize is about the size of the last row.
func (r *Reader) RowSize() int { return len(r.lines.Bytes()) }

// Verify reads the rest, and returns how many rows the backup has.
func (r *Reader) Verify() (int64, error) {
	for {
		if _, _, err := r.Next(); errors.Is(err, io.EOF) {
			return r.rows, nil
		} else if err != nil {
			return 0, err
		}
	}
}

func (r *Reader) end() error {
	t := trailer{Rows: -1}
	if json.Unmarshal(r.lines.Bytes(), &t) != nil || t.Rows != r.rows || r.lines.Scan() || r.lines.Err() != nil {
		return r.damaged()
	}
	return io.EOF
}

func (r *Reader) damaged() error { return fmt.Errorf("%w after row %d", ErrDamaged, r.rows) }
