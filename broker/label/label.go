// Package label holds security labels: the catalog of a Grid, and the ESS
// encoding (RFC 2634) in which labels travel (XEP-0258).
//
// A label is identified by its policy, classification and categories. Its name,
// its colours and its place in the catalog are only presentation.
package label

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// ID is how stored items refer to a label. It is a hash of what the label
// means, so that it outlasts renaming and reordering. Zero is no label.
type ID int64

func idOf(der []byte) ID {
	sum := sha256.Sum256(der)
	return ID(binary.BigEndian.Uint64(sum[:])>>1 | 1) //nolint:gosec // it is a hash
}

// Label is one entry of a Catalog.
type Label struct {
	ID         ID
	Name       string
	ESS        string // base64 of the DER encoding
	Foreground string
	Background string

	meaning ess
}

// Dominates reports whether l is at least as restrictive as other: its
// classification is no lower, and it has all of other's categories.
func (l *Label) Dominates(other *Label) bool {
	for _, category := range other.meaning.categories {
		if _, found := slices.BinarySearchFunc(l.meaning.categories, category, bytes.Compare); !found {
			return false
		}
	}
	return l.meaning.classification >= other.meaning.classification
}

// Set is a sorted set of labels. Sets are shared, and never changed in place.
type Set []ID

// NewSet returns the set of the given labels.
func NewSet(ids ...ID) Set {
	return slices.Compact(slices.Sorted(slices.Values(ids)))
}

// Has reports whether id is in the set.
func (s Set) Has(id ID) bool {
	_, found := slices.BinarySearch(s, id)
	return found
}

// Union returns the labels that are in either set.
func (s Set) Union(other Set) Set { return NewSet(slices.Concat(s, other)...) }

// Intersect returns the labels that are in both sets.
func (s Set) Intersect(other Set) Set {
	return slices.DeleteFunc(slices.Clone(s), func(id ID) bool { return !other.Has(id) })
}

// Without returns the labels that are not in other.
func (s Set) Without(other Set) Set { return slices.DeleteFunc(slices.Clone(s), other.Has) }
