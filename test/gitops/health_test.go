package gitops_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	lua "github.com/yuin/gopher-lua"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/cli-utils/pkg/kstatus/status"
	"sigs.k8s.io/yaml"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

func read(t *testing.T, path string, into any) {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(process.Root(), path))
	Must(t, err)
	Must(t, yaml.Unmarshal(content, into))
}

func toLua(state *lua.LState, value any) lua.LValue {
	table := state.NewTable()
	switch value := value.(type) {
	case string:
		return lua.LString(value)
	case int64:
		return lua.LNumber(value)
	case bool:
		return lua.LBool(value)
	case []any:
		for _, item := range value {
			table.Append(toLua(state, item))
		}
	case map[string]any:
		for key, item := range value {
			table.RawSetString(key, toLua(state, item))
		}
	default:
		return lua.LNil
	}
	return table
}

// argoHealth runs a kind's script with only Lua's base library.
func argoHealth(t *testing.T, object *unstructured.Unstructured) (health, message string) {
	t.Helper()
	var patch struct{ Data map[string]string }
	read(t, "config/argocd/health.yaml", &patch)
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	Must(t, state.CallByParam(lua.P{Fn: state.NewFunction(lua.OpenBase), Protect: true}))
	state.SetGlobal("obj", toLua(state, object.Object))
	Must(t, state.DoString(patch.Data["resource.customizations.health.xmppgrid.dev_"+object.GetKind()]))
	result, ok := state.Get(-1).(*lua.LTable)
	if !ok {
		t.Fatalf("no script returns the health of a %s", object.GetKind())
	}
	return result.RawGetString("status").String(), lua.LVAsString(result.RawGetString("message"))
}

// expect waits until Argo CD's script and kstatus agree on one object of each kind.
func (s space) expect(want string, wantStatus status.Status) {
	s.Helper()
	Eventually(s, func() error {
		seen := 0
		for _, object := range s.objects() {
			if _, chosen := edits[object.GetKind()+"/"+object.GetName()]; !chosen {
				continue
			}
			seen++
			health, message := argoHealth(s.T, &object)
			result, err := status.Compute(&object)
			Must(s, err)
			if health != want || message == "" || result.Status != wantStatus {
				return fmt.Errorf("%s is %s (%q) and %s, not %s and %s", object.GetKind(), health, message, result.Status, want, wantStatus)
			}
		}
		Equal(s, seen, 4)
		return nil
	})
}

// edits are valid for the API server, and faulty for the operator.
var edits = map[string]string{
	"Grid/soc":                    `{"tls": {"clientCABundle": "nonsense"}}`,
	"Topic/posture":               `{"label": "missing"}`,
	"PlatformGrant/scanner":       `{"roles": ["missing"]}`,
	"Clearance/incident-response": `{"upTo": "missing"}`,
}

func TestHealthFollowsTheOperator(t *testing.T) {
	s := newSpace(t)
	withoutOperator := func(act func()) {
		shared.Operator.Stop()
		defer func() { Must(t, startOperator()) }()
		act()
		s.expect("Progressing", status.InProgressStatus)
	}
	withoutOperator(func() { s.kubectl("apply", "-f", samples) })
	s.expect("Healthy", status.CurrentStatus)

	// The conditions still say Ready, of the generation before.
	withoutOperator(func() {
		for name, spec := range edits {
			s.kubectl("patch", name, "--type=merge", "-p", `{"spec": `+spec+`}`)
		}
	})
	s.expect("Degraded", status.FailedStatus)
}

func TestWaitingForABrokerIsProgress(t *testing.T) {
	s := newSpace(t)
	_, err := shared.Kubectl(t.Context(), "{apiVersion: xmppgrid.dev/v1alpha1, kind: Grid, metadata: {name: soc}, spec: {domain: a.example, suspend: true}}",
		"-n", s.name, "apply", "-f", "-")
	Must(t, err)
	s.kubectl("apply", "-f", samples+"/topics.yaml", "-f", samples+"/grants.yaml", "-f", samples+"/clearances.yaml")
	for name := range edits {
		s.kubectl("wait", "--for=condition=Reconciling", "--timeout=2m", name)
	}
	s.expect("Progressing", status.InProgressStatus)
}
