package manifest

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/internal/textfile"
)

// File is the text of a manifest, or why it could not be read.
type File struct {
	Name, Text string
	Err        string
}

// ReadFiles reads files, the YAML and JSON files below folders, and "-" for stdin.
func ReadFiles(paths []string, stdin io.Reader) []File {
	r := reader{stdin: stdin, seen: map[string]bool{}}
	for _, path := range paths {
		r.read(path, true)
	}
	return r.files
}

type reader struct {
	stdin io.Reader
	// seen holds real paths, so that links neither loop nor repeat a file.
	seen  map[string]bool
	files []File
}

func (r *reader) read(path string, named bool) {
	info, statErr := os.Stat(path)
	isDir := path != textfile.Stdin && statErr == nil && info.IsDir()
	if !named && !isDir && !slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(path))) {
		return
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		if resolved, _ = filepath.Abs(resolved); r.seen[resolved] {
			return
		}
		r.seen[resolved] = true
	}
	if !isDir {
		text, err := textfile.Read(path, r.stdin)
		r.add(path, text, err)
		return
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		r.add(path, nil, err)
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") {
			r.read(filepath.Join(path, entry.Name()), false)
		}
	}
}

func (r *reader) add(path string, text []byte, err error) {
	file := File{Name: textfile.Name(path), Text: string(text)}
	if err != nil {
		file.Err = strings.TrimPrefix(fmt.Sprint(err), file.Name+": ")
	}
	r.files = append(r.files, file)
}
