package operator_test

import (
	"encoding/json"
	"io/fs"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	kube "sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/config/crd"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// awkwardValues returns a value that is fine, and then some that a schema may admit
// though Go's type does not.
func awkwardValues(schema apiextensionsv1.JSONSchemaProps) []any {
	switch {
	case schema.Format == "date-time":
		return []any{
			"9999-12-31T23:59:59Z", "2030-01-01T00:00:00.5+02:00", "2030-01-01T00:00:00z", "2030-01-01t00:00:00Z", "2030-01-01T00:00:00x5Z",
			"2030-01-01T00:00:00+25:00", "2030-01-01T00:00:00Ztail", "9999-12-31T23:59:59-05:00", "0000-01-01T00:00:00+05:00", "",
		}
	case schema.XIntOrString:
		return []any{"16Mi", "1e7.5", "1e+", "1e99", "2e7", ".", "1..", 1e19, ""}
	case schema.Format == "int64":
		return []any{1, 1e19, 1e30}
	}
	return nil
}

// eachField calls visit for each field below schema, with a function that sets only that one.
func eachField(schema apiextensionsv1.JSONSchemaProps, wrap func(any) any, visit func(apiextensionsv1.JSONSchemaProps, func(any) any)) {
	visit(schema, wrap)
	for name, property := range schema.Properties {
		eachField(property, func(v any) any { return wrap(map[string]any{name: v}) }, visit)
	}
	if schema.Items != nil {
		eachField(*schema.Items.Schema, func(v any) any { return wrap([]any{v}) }, visit)
	}
	if schema.AdditionalProperties != nil {
		eachField(*schema.AdditionalProperties.Schema, func(v any) any { return wrap(map[string]any{"cpu": v}) }, visit)
	}
}

// One resource that cannot be decoded would stop the operator's watch on its whole
// kind, and one time that cannot be encoded every Policy of its Grid.
func TestAllThatTheSchemasAdmitCanBeDecoded(t *testing.T) {
	s, tried := newSpace(t), 0
	files, err := fs.Glob(crd.Files, "bases/*.yaml")
	Must(t, err)
	for _, file := range files {
		var definition apiextensionsv1.CustomResourceDefinition
		text, err := fs.ReadFile(crd.Files, file)
		Must(t, err)
		Must(t, yaml.Unmarshal(text, &definition))
		kind := definition.Spec.Names.Kind
		eachField(definition.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties["spec"], func(v any) any { return v }, func(field apiextensionsv1.JSONSchemaProps, spec func(any) any) {
			if field.Format == "int32" && field.Maximum == nil { // API servers before 1.36 ignore the format
				t.Errorf("%s: %v needs a maximum", kind, spec(0))
			}
			for i, value := range awkwardValues(field) {
				tried++
				if err := s.admitAndDecode(kind, spec(value)); i == 0 {
					Must(t, err)
				}
			}
		})
	}
	if tried < 90 {
		t.Fatalf("only %d values were tried", tried)
	}
}

// admitAndDecode returns the API server's refusal, if any.
func (s *space) admitAndDecode(kind string, spec any) error {
	fields, err := json.Marshal(spec)
	Must(s, err)
	required := map[string]string{"Topic": "payloadType: JSON, ", "Clearance": "platforms: [a], upTo: A, "}[kind]
	object := new(unstructured.Unstructured)
	Must(s, yaml.Unmarshal([]byte(document(kind+" a: "+required+strings.TrimSuffix(string(fields[1:]), "}"))), object))
	object.SetNamespace(s.name)
	if err := s.cluster.Create(s.Context(), object, kube.DryRunAll); err != nil {
		return err
	}
	typed, err := s.cluster.Scheme().New(v1alpha1.GroupVersion.WithKind(kind))
	Must(s, err)
	stored, err := object.MarshalJSON()
	Must(s, err)
	if err = json.Unmarshal(stored, typed); err == nil {
		stored, _ = json.Marshal(typed) // in UTC, as a Policy has it
		err = json.Unmarshal(stored, typed)
	}
	if err != nil {
		s.Errorf("%s admits %s: %v", kind, fields, err)
	}
	return nil
}
