// Package crd holds the generated CustomResourceDefinitions, so that files can
// be validated without a cluster.
package crd

import "embed"

// Files holds one YAML file per kind, in the folder "bases".
//
//go:embed bases/*.yaml
var Files embed.FS
