//go:build e2e

package packaging_test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	authorizationv1 "k8s.io/api/authorization/v1"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

func TestTheChartAndKustomizeMakeTheSameObjects(t *testing.T) {
	const monitoring = "--set=monitoring.serviceMonitors=true,monitoring.alerts=true,monitoring.dashboard=true"
	helm(t, "lint", "--strict", chart, image, monitoring)
	fromChart := parse(t, helm(t, "template", chart, image, monitoring))
	fromBase := parse(t, kubectl(t, "kustomize", "config/default")+"---\n"+kubectl(t, "kustomize", "config/monitoring"))
	delete(fromBase, "Namespace "+cluster.OperatorNamespace)
	Equal(t, len(fromChart), len(fromBase))
	for name, want := range fromBase {
		got := fromChart[name]
		if got != nil && got.GetKind() == "CustomResourceDefinition" {
			got.SetAnnotations(want.GetAnnotations())
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s differs:\n%v\n%v", name, got, want)
		}
	}
}

func TestBadValuesAreRefusedByName(t *testing.T) {
	for value, cause := range map[string]string{
		"image.repository=": "image.repository", "watchNamespace={a}": "watchNamespace", "watchNamespaces={A_B}": "watchNamespaces",
		"logLevel=loud": "logLevel", "replicas=-1": "replicas", "image.digest=abc": "digest",
	} {
		output, err := shared.Helm(t.Context(), "template", chart, image, "--set", value)
		Equal(t, err != nil, true)
		Contains(t, output, cause)
	}
}

func TestValuesReachTheDeployment(t *testing.T) {
	digest := "sha256:" + strings.Repeat("a", 64)
	objects := parse(t, helm(t, "template", chart, image, "--namespace=other", "--set", "crds.install=false,image.digest="+digest+
		",watchNamespaces={a,b},nodeSelector.pool=infra,imagePullSecrets[0].name=pull,podAnnotations.team=soc,priorityClassName=high"))
	Contains(t, fmt.Sprint(objects["Deployment xmppgrid-operator"]),
		"localhost/xmppgrid@"+digest, "--watch-namespaces=a,b", "pool:infra", "name:pull", "team:soc", "priorityClassName:high")
	Lacks(t, fmt.Sprint(objects), "CustomResourceDefinition")
	for _, object := range objects {
		Lacks(t, fmt.Sprint(object), cluster.OperatorNamespace)
	}
}

// may waits until a user may, or may not, do each "verb resource[.group][/subresource]".
func may(t *testing.T, want bool, user, namespace string, actions ...string) {
	t.Helper()
	for _, action := range actions {
		a := authorizationv1.ResourceAttributes{Namespace: namespace}
		a.Verb, a.Resource, _ = strings.Cut(action, " ")
		a.Resource, a.Subresource, _ = strings.Cut(a.Resource, "/")
		a.Resource, a.Group, _ = strings.Cut(a.Resource, ".")
		Eventually(t, func() error {
			review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{User: user, ResourceAttributes: &a}}
			if Must(t, shared.Create(t.Context(), review)); review.Status.Allowed != want {
				return fmt.Errorf("may %s %s in %q: %t", user, action, namespace, !want)
			}
			return nil
		})
	}
}

func TestInstallUpgradeAndUninstall(t *testing.T) {
	// The release before had no short name for grants.
	older := t.TempDir()
	Must(t, os.CopyFS(older, os.DirFS(filepath.Join(process.Root(), chart))))
	file := filepath.Join(older, "generated/crds/xmppgrid.dev_platformgrants.yaml")
	content, err := os.ReadFile(file)
	Must(t, err)
	Must(t, os.WriteFile(file, []byte(strings.Replace(string(content), "    - grant\n", "    - older\n", 1)), 0o600))
	shortNames := func() string {
		return kubectl(t, "get", "crd", "platformgrants.xmppgrid.dev", "-o", "jsonpath={.spec.names.shortNames}")
	}
	helm(t, "install", "xmppgrid", older, image, "--create-namespace")
	Contains(t, shortNames(), "older")
	may(t, true, cluster.OperatorUser, "kube-public", "get secrets")

	helm(t, "upgrade", "xmppgrid", chart, image, "--set=watchNamespaces={default}")
	Lacks(t, shortNames(), "older")
	may(t, true, cluster.OperatorUser, "default", "get secrets", "create statefulsets.apps")
	may(t, true, cluster.OperatorUser, "", "watch namespaces")
	may(t, false, cluster.OperatorUser, "kube-public", "get secrets", "list grids.xmppgrid.dev")
	t.Run("roles", roles)

	kubectl(t, "apply", "-f", "config/samples")
	helm(t, "uninstall", "xmppgrid")
	Equal(t, kubectl(t, "get", "deployments", "-A", "-o", "name"), "")
	Equal(t, kubectl(t, "get", "crds", "-o", "jsonpath={.items[*].metadata.deletionTimestamp}"), "")
	Contains(t, kubectl(t, "get", "xmppgrid", "-o", "name"), "grid.xmppgrid.dev/soc")

	Lacks(t, kubectl(t, "apply", "-k", "config/default"), "would violate PodSecurity")
	may(t, true, cluster.OperatorUser, "kube-public", "get secrets")
}

func roles(t *testing.T) {
	workload := []string{"patch grids.xmppgrid.dev", "create topics.xmppgrid.dev"}
	access := []string{"patch platformgrants.xmppgrid.dev", "create clearances.xmppgrid.dev"}
	for _, role := range []string{"viewer", "grid-admin", "security-admin"} {
		kubectl(t, "create", "rolebinding", role, "--clusterrole=xmppgrid-"+role, "--user="+role)
		may(t, true, role, "default", "list grids.xmppgrid.dev", "list topics.xmppgrid.dev", "list platformgrants.xmppgrid.dev", "list clearances.xmppgrid.dev")
		may(t, role == "grid-admin", role, "default", workload...)
		may(t, role == "security-admin", role, "default", access...)
		may(t, role != "viewer", role, "default", "list pods", "create pods/portforward")
		may(t, false, role, "default", "get secrets", "patch platformgrants.xmppgrid.dev/status")
	}
}
