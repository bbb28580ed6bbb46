package gitops_test

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"

	"github.com/xmppgrid/xmppgrid/config/crd"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestApplyingTheSamplesAgainChangesNothing(t *testing.T) {
	s := withSamples(t)
	specs := func() (text string) {
		for _, object := range s.objects() {
			text += fmt.Sprintln(object.GetName(), object.GetGeneration(), object.GetLabels(), object.Object["spec"])
		}
		return text
	}
	before := specs()
	Equal(t, strings.Count(s.kubectl("apply", "-f", samples), " unchanged\n"), strings.Count(before, "\n"))
	s.kubectl("apply", "--server-side", "-f", samples)
	Equal(t, specs(), before)
	for _, object := range s.objects() {
		Equal(t, object.GetGeneration(), 1)
	}
}

func TestEachCRDFitsAClientSideApply(t *testing.T) {
	_, err := shared.Kubectl(t.Context(), "", "apply", "-f", "config/crd/bases")
	Must(t, err)
}

// A tool that compares lists whole would show such a default as drift.
func TestNoListItemHasADefault(t *testing.T) {
	var check func(path string, schema apiextensionsv1.JSONSchemaProps)
	check = func(path string, schema apiextensionsv1.JSONSchemaProps) {
		if schema.Default != nil && strings.Contains(path, "[]") {
			t.Errorf("%s has a default", path)
		}
		for name, property := range schema.Properties {
			check(path+"."+name, property)
		}
		if schema.Items != nil {
			check(path+"[]", *schema.Items.Schema)
		}
	}
	files, err := fs.Glob(crd.Files, "bases/*.yaml")
	Must(t, err)
	Equal(t, len(files), 4)
	for _, file := range files {
		var definition apiextensionsv1.CustomResourceDefinition
		read(t, "config/crd/"+file, &definition)
		check(definition.Spec.Names.Kind, *definition.Spec.Versions[0].Schema.OpenAPIV3Schema)
	}
}
