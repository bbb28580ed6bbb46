package manifest

import (
	"cmp"

	"go.yaml.in/yaml/v3"
)

// repeatedKey returns a key that some mapping of a document has twice, or "".
// Unlike a strict decoder, it lets a key override one that was merged in with <<.
func repeatedKey(document string) string {
	var root yaml.Node
	if yaml.Unmarshal([]byte(document), &root) != nil {
		return ""
	}
	return repeatedIn(&root)
}

func repeatedIn(node *yaml.Node) (key string) {
	seen := map[string]bool{}
	for i, child := range node.Content {
		if node.Kind == yaml.MappingNode && i%2 == 0 && child.Value != "<<" {
			if seen[child.Value] {
				return child.Value
			}
			seen[child.Value] = true
		}
		key = cmp.Or(key, repeatedIn(child))
	}
	return key
}
