// Package manifest reads resources from files, and validates them as the API
// server would. Kinds of other API groups are passed over.
package manifest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	kjson "k8s.io/apimachinery/pkg/util/json"
	"sigs.k8s.io/yaml"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

// Object is a valid resource or a Secret, with where it was read.
type Object struct {
	metav1.Object
	Kind string
	Position
}

// Position is where a document starts.
type Position struct {
	File string `json:"file"`
	Line int    `json:"line,omitempty"`
}

func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Key identifies the object among others.
func (o Object) Key() string { return o.Kind + "/" + o.GetNamespace() + "/" + o.GetName() }

// Fault is something wrong in a file.
type Fault struct {
	Position
	Message string `json:"message"`
}

func (f Fault) Error() string { return f.String() + ": " + f.Message }

// Set is the content of some files.
type Set struct {
	// Objects are in the order they were read, and stamped as created in that order.
	Objects []Object
	Faults  []Fault

	defined map[string]Position
}

// Resources counts the valid resources, apart from Secrets.
func (s *Set) Resources() int { return len(s.defined) }

// Err returns the faults as one error, or nil.
func (s *Set) Err() error {
	errs := make([]error, len(s.Faults))
	for i, fault := range s.Faults {
		errs[i] = fault
	}
	return errors.Join(errs...)
}

// Parse reads all it can, and notes a Fault for the rest.
func Parse(files []File) *Set {
	s := &Set{defined: map[string]Position{}}
	for _, file := range files {
		if file.Err != "" {
			s.fault(Position{File: file.Name}, "%s", file.Err)
			continue
		}
		for _, d := range split(file.Text) {
			at, before := Position{file.Name, d.line}, len(s.Objects)
			s.parseDocument(at, d.text)
			// Its resources still count here, since one of them may be a revocation.
			switch found := len(s.Objects) > before; {
			case found && d.afterEnd:
				s.fault(at, `kubectl passes over what follows "..."; start this document with "---"`)
			case found && strings.HasPrefix(d.text, "["):
				s.fault(at, "kubectl takes no array; put the resources in the items of a List")
			}
		}
	}
	return s
}

func (s *Set) fault(at Position, format string, args ...any) {
	s.Faults = append(s.Faults, Fault{at, fmt.Sprintf(format, args...)})
}

type document struct {
	line int
	text string
	// afterEnd is set if only "..." parts it from the document before.
	afterEnd bool
}

var separator = regexp.MustCompile(`(?m)^(---|\.\.\.)([ \t]+|$)`)

// split cuts a stream of JSON values, or else of YAML documents.
func split(text string) []document {
	var documents []document
	line, counted, afterEnd := 1, 0, false
	add := func(from, to int) {
		from = to - len(strings.TrimLeft(text[from:to], "\n"))
		line, counted = line+strings.Count(text[counted:from], "\n"), from
		documents = append(documents, document{line, text[from:to], afterEnd})
	}
	for decoder := json.NewDecoder(strings.NewReader(text)); ; {
		var value json.RawMessage
		if err := decoder.Decode(&value); errors.Is(err, io.EOF) {
			return documents
		} else if err != nil {
			break
		}
		add(int(decoder.InputOffset())-len(value), int(decoder.InputOffset()))
	}
	documents, line, counted = nil, 1, 0
	from := 0
	for _, at := range separator.FindAllStringIndex(text, -1) {
		add(from, at[0])
		from, afterEnd = at[1], text[at[0]] == '.'
	}
	add(from, len(text))
	return documents
}

var (
	yamlLine  = regexp.MustCompile(`line (\d+)`)
	directive = regexp.MustCompile(`(?m)^%(YAML|TAG) .*$`)
)

func (s *Set) parseDocument(at Position, text string) {
	data := []byte(text)
	if !json.Valid(data) {
		var err error
		if data, err = yaml.YAMLToJSON(directive.ReplaceAll(data, nil)); err != nil {
			s.fault(Position{File: at.File}, "%s%s", relocate(err, at), likelyCause(text, at))
			return
		}
	}
	var value any
	if err := kjson.Unmarshal(data, &value); err != nil {
		s.fault(at, "%s", err)
		return
	}
	if bytes.Contains(data, []byte(v1alpha1.GroupVersion.Group)) {
		// Of a key that is given twice, one would silently win: "revoked" may be the other.
		if key := repeatedKey(text); key != "" {
			s.fault(at, "the key %q is given twice in one mapping", key)
			return
		}
	}
	s.add(at, value)
}

// relocate turns the line numbers of a document into those of its file.
func relocate(err error, at Position) string {
	return yamlLine.ReplaceAllStringFunc(err.Error(), func(match string) string {
		var line int
		_, _ = fmt.Sscanf(match, "line %d", &line) // the pattern has matched
		return fmt.Sprintf("line %d", at.Line+line-1)
	})
}

func (s *Set) add(at Position, value any) {
	object, _ := value.(map[string]any)
	kind, _ := object["kind"].(string)
	apiVersion, _ := object["apiVersion"].(string)
	all, err := schemas()
	items, isList := value.([]any)
	if strings.HasSuffix(kind, "List") {
		items, isList = object["items"].([]any)
	}
	switch group, _, _ := strings.Cut(apiVersion, "/"); {
	case err != nil:
		s.fault(at, "%s", err)
	case isList:
		for _, item := range items {
			s.add(at, item)
		}
	case apiVersion == "v1" && kind == "Secret":
		if secret := new(corev1.Secret); runtime.DefaultUnstructuredConverter.FromUnstructured(object, secret) == nil {
			s.Objects = append(s.Objects, Object{secret, kind, at})
		}
	case apiVersion == v1alpha1.GroupVersion.String() && all[kind] != nil:
		s.addResource(at, kind, object, all[kind])
	case apiVersion == v1alpha1.GroupVersion.String():
		s.fault(at, "kind: %q is not one of Grid, Topic, PlatformGrant and Clearance", kind)
	case strings.Contains(strings.ToLower(group), "xmppgrid"), all[kind] != nil && !strings.Contains(group, "."):
		s.fault(at, "apiVersion: %q must be %s", apiVersion, v1alpha1.GroupVersion)
	}
}

func (s *Set) addResource(at Position, kind string, content map[string]any, r *rules) {
	metadata, _ := content["metadata"].(map[string]any)
	name, _ := metadata["name"].(string)
	faults := r.admit(content)
	object := Object{Object: Empty(kind), Kind: kind, Position: at}
	if len(faults) == 0 {
		if err := runtime.DefaultUnstructuredConverter.FromUnstructured(content, object.Object); err != nil {
			faults = append(faults, err)
		} else if first, twice := s.defined[object.Key()]; twice {
			faults = append(faults, fmt.Errorf("metadata.name: it is defined at %s too", first))
		}
	}
	for _, err := range faults {
		s.fault(at, "%s %q: %s", kind, name, err)
	}
	if len(faults) == 0 {
		if created := object.GetCreationTimestamp(); created.IsZero() {
			object.SetCreationTimestamp(metav1.NewTime(time.Unix(int64(len(s.Objects)), 0)))
		}
		s.defined[object.Key()], s.Objects = at, append(s.Objects, object)
	}
}

// Empty returns a new object of one of the four kinds, or nil for another kind.
func Empty(kind string) metav1.Object {
	return map[string]metav1.Object{
		"Grid": &v1alpha1.Grid{}, "Topic": &v1alpha1.Topic{}, "PlatformGrant": &v1alpha1.PlatformGrant{}, "Clearance": &v1alpha1.Clearance{},
	}[kind]
}
