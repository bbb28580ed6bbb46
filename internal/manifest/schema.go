package manifest

import (
	"context"
	"fmt"
	"io/fs"
	"sync"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/cel"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/listtype"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/objectmeta"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/pruning"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
	"sigs.k8s.io/yaml"

	"github.com/xmppgrid/xmppgrid/config/crd"
)

// rules validates one kind with the API server's own code.
type rules struct {
	structural *schema.Structural
	openAPI    validation.SchemaValidator
	cel        *cel.Validator
}

// schemas returns the rules by kind.
var schemas = sync.OnceValues(func() (map[string]*rules, error) {
	names, err := fs.Glob(crd.Files, "bases/*.yaml")
	all := map[string]*rules{}
	for _, name := range names {
		var definition apiextensionsv1.CustomResourceDefinition
		data, err := crd.Files.ReadFile(name)
		if err == nil {
			err = yaml.Unmarshal(data, &definition)
		}
		if err == nil {
			all[definition.Spec.Names.Kind], err = newRules(definition.Spec.Versions[0].Schema.OpenAPIV3Schema)
		}
		if err != nil {
			return nil, fmt.Errorf("the built-in %s: %w", name, err)
		}
	}
	return all, err
})

func newRules(published *apiextensionsv1.JSONSchemaProps) (r *rules, err error) {
	var props apiextensions.JSONSchemaProps
	if err := apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(published, &props, nil); err != nil {
		return nil, err
	}
	r = new(rules)
	if r.structural, err = schema.NewStructural(&props); err != nil {
		return nil, err
	}
	r.cel = cel.NewValidator(r.structural, true, celconfig.PerCallLimit)
	r.openAPI, _, err = validation.NewSchemaValidator(&props)
	return r, err
}

// admit fills in the defaults, and returns what a strict create would refuse.
func (r *rules) admit(object map[string]any) []error {
	delete(object, "status")
	meta, _, unknown, err := objectmeta.GetObjectMetaWithOptions(object, objectmeta.ObjectMetaOptions{ReturnUnknownFieldPaths: true})
	if err != nil {
		return []error{fmt.Errorf("metadata: %w", err)}
	} else if meta == nil {
		return []error{field.Required(field.NewPath("metadata", "name"), "")}
	}
	var faults []error
	for _, path := range append(unknown, pruning.PruneWithOptions(object, r.structural, true, schema.UnknownFieldPathOptions{TrackUnknownFieldPaths: true})...) {
		faults = append(faults, fmt.Errorf("%s: unknown field", path))
	}
	defaulting.PruneNonNullableNullsWithoutDefaults(object, r.structural)
	defaulting.Default(object, r.structural)

	invalid := apivalidation.ValidateObjectMeta(meta, meta.Namespace != "", apivalidation.NameIsDNSSubdomain, field.NewPath("metadata"))
	invalid = append(invalid, validation.ValidateCustomResource(nil, object, r.openAPI)...)
	invalid = append(invalid, listtype.ValidateListSetsAndMaps(nil, r.structural, object)...)
	if len(invalid) == 0 { // the CEL rules rely on the schema
		invalid, _ = r.cel.Validate(context.Background(), nil, r.structural, object, nil, celconfig.RuntimeCELCostBudget)
	}
	for _, err := range invalid {
		if err.Field == "<nil>" {
			err.Field = "metadata.name" // the only field that rules at the root are about on create
		}
		faults = append(faults, err)
	}
	return faults
}
