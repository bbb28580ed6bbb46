package cli_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/cli"
	"github.com/xmppgrid/xmppgrid/test/process"
)

var samples = filepath.Join(process.Root(), "config", "samples")

// gridctl returns all that it printed, and its exit code.
func gridctl(t *testing.T, stdin string, args ...string) (string, int) {
	var output bytes.Buffer
	code := cli.Run(t.Context(), append([]string{"gridctl"}, args...), strings.NewReader(stdin), &output, &output)
	return output.String(), code
}

func succeeds(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	output, code := gridctl(t, stdin, args...)
	if code != 0 {
		t.Fatalf("gridctl %s: %s", strings.Join(args, " "), output)
	}
	return output
}

func fails(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	output, code := gridctl(t, stdin, args...)
	Equal(t, code, 1)
	return output
}

func copyOfSamples(t *testing.T) string {
	dir := t.TempDir()
	Must(t, os.CopyFS(dir, os.DirFS(samples)))
	return dir
}

func edit(t *testing.T, file, old, with string) {
	t.Helper()
	text, err := os.ReadFile(file)
	Must(t, err)
	Contains(t, string(text), old)
	Must(t, os.WriteFile(file, []byte(strings.Replace(string(text), old, with, 1)), 0o600))
}

const (
	api     = "apiVersion: xmppgrid.dev/v1alpha1\n"
	gridDoc = api + "kind: Grid\nmetadata: {name: soc}\nspec: {domain: grid.example}\n"
	topic   = api + "kind: Topic\nmetadata: {name: t}\nspec:\n  gridRef: {name: soc}\n"
)

func TestManifestsAreReadAsPeopleWriteThem(t *testing.T) {
	const gridJSON = `{"apiVersion":"xmppgrid.dev/v1alpha1","kind":"Grid","metadata":{"name":"soc"},"spec":{"domain":"grid.example"}}`
	const topicJSON = "{\n\t\"apiVersion\":\"xmppgrid.dev\\/v1alpha1\",\"kind\":\"Topic\",\"metadata\":{\"name\":\"t\"},\"spec\":{\"gridRef\":{\"name\":\"soc\"},\"payloadType\":\"JSON\"}}"
	valid := topic + "  payloadType: JSON\n"
	for _, text := range []string{
		"%YAML 1.1\n---\n" + gridDoc + "...\n--- # next\n" + valid + "---\n# nothing\n",
		"\uFEFF" + strings.ReplaceAll(gridDoc+"---\n"+valid, "\n", "\r\n"),
		gridDoc + "---\napiVersion: kafka.example/v1\nkind: Topic\n---\nkind: Kustomization\n---\n- a list\n---\n" + valid + "  title:\nstatus: {anything: 1}\n",
		gridDoc + "---\n" + topic + "  <<: {payloadType: SET}\n  payloadType: JSON\n",
		gridJSON + topicJSON, `{"apiVersion":"v1","kind":"List","items":[` + gridJSON + "," + topicJSON + "]}",
	} {
		Equal(t, succeeds(t, text, "check", "-f", "-"), "2 resources are valid\n")
	}
	Contains(t, fails(t, "["+gridJSON+","+topicJSON+"]", "check", "-f", "-"), "kubectl takes no array")
	Contains(t, fails(t, gridDoc+"...\n"+valid, "check", "-f", "-"), "kubectl passes over")
}

func TestCheckNamesTheFileAndTheField(t *testing.T) {
	for text, want := range map[string]string{
		topic:                            `standard input:6: Topic "t": spec.payloadType: Required value`,
		topic + "  payloadType: iodef\n": "spec.payloadType: Invalid value: \"iodef\": must be IODEF",
		topic + "  payloadType: JSON\n  maxitems: 1\n":                      "spec.maxitems: unknown field",
		topic + "  payloadType: JSON\n  retention: a week\n":                "spec.retention",
		topic + "  payloadType: JSON\n  label: RED\n":                       `spec.label: label "RED" is not in Grid "soc"`,
		topic + "  payloadType: JSON\n  payloadType: SET\n":                 `"payloadType" is given twice`,
		topic + "\tpayloadType: JSON\n":                                     "line 11",
		strings.Replace(topic, "soc", "other", 1) + "  payloadType: JSON\n": `there is no Grid "other"`,
		strings.Replace(topic, "v1alpha1", "v1", 1):                         "apiVersion",
		strings.Replace(topic, "Topic", "Topics", 1):                        "kind",
		strings.Replace(gridDoc, "soc", "Not_A_Name", 1):                    "metadata.name",
		gridDoc: "defined at standard input:1 too",
	} {
		Contains(t, fails(t, gridDoc+"---\n"+text, "check", "-f", "-"), want)
	}
	Contains(t, fails(t, "", "check", "-f", "missing.yaml"), "missing.yaml")
	Contains(t, fails(t, "", "check", "-f", t.TempDir()), "hold no Grid")
	Equal(t, succeeds(t, "", "check", "-f", samples, "-f", filepath.Join(samples, "grid.yaml")), "8 resources are valid\n")
}

func TestAccessAndWhy(t *testing.T) {
	Equal(t, succeeds(t, "", "access", "-f", samples), ""+
		"TOPIC       PLATFORM    READ   PUBLISH   OWN   LABELS\n"+
		"incidents   dashboard   yes    no        no    up to TLP:CLEAR\n"+
		"incidents   siem        no     yes       no    up to TLP:AMBER\n"+
		"incidents   soar        yes    no        no    up to TLP:AMBER\n"+
		"posture     dashboard   yes    no        no    up to TLP:CLEAR\n"+
		"posture     scanner     no     yes       no    up to TLP:CLEAR\n"+
		"posture     siem        yes    no        no    up to TLP:AMBER\n")
	Contains(t, succeeds(t, "", "access", "-f", samples, "-o", "json"), `"platform": "soar"`, `"TLP:GREEN"`)
	Equal(t, succeeds(t, "", "why", "soar", "incidents", "-f", samples), ""+
		"soar can read incidents: PlatformGrant \"soar\" lists \"incidents\" under subscribe.\n"+
		"soar cannot publish to incidents: PlatformGrant \"soar\" does not list topic \"incidents\" under publish.\n"+
		"It is cleared up to TLP:AMBER, by the Grid's default label and Clearance \"incident-response\".\n")

	dir := copyOfSamples(t)
	edit(t, filepath.Join(dir, "topics.yaml"), "title: Incident reports", "label: 'TLP:GREEN'")
	edit(t, filepath.Join(dir, "topics.yaml"), "title: Endpoint posture", `node: "a\"]-->\u009bb"`)
	edit(t, filepath.Join(dir, "grants.yaml"), "publish: [posture]", "revoked: true")
	Contains(t, succeeds(t, "", "why", "dashboard@security-grid.example", "incidents", "-f", dir), "not cleared for the topic's label, TLP:GREEN")
	Contains(t, succeeds(t, "", "why", "scanner", "posture", "-f", dir), `is revoked: spec.revoked is true`)
	Contains(t, succeeds(t, "", "access", "-f", dir), `a"]-->\u009bb`)
	Contains(t, succeeds(t, "", "access", "-f", dir, "-o", "mermaid"), "flowchart LR\n", `topic0[("a#34;#93;--#62;#155;b")]`, `provider3 -->|"up to TLP:AMBER"| topic2`)
	Contains(t, fails(t, "", "why", "nobody", "incidents", "-f", dir), `no PlatformGrant "nobody"`)
}

func TestDiffShowsAccessGainedAndLost(t *testing.T) {
	dir := copyOfSamples(t)
	Equal(t, succeeds(t, "", "diff", "-f", samples, "-f", dir, "--exit-code"), "Access does not change.\n")
	edit(t, filepath.Join(dir, "grants.yaml"), "subscribe: [posture]", "subscribe: [incidents, 'intel-*']")
	Equal(t, succeeds(t, "", "diff", "-f", samples, "-f", dir), ""+
		"+ siem can read any other topic matching \"intel-*\" up to TLP:AMBER\n"+
		"+ siem can read incidents up to TLP:AMBER\n"+
		"- siem can read posture up to TLP:AMBER\n")
	fails(t, "", "diff", "-f", samples, "-f", dir, "--exit-code")
}

func TestCheckNamesWhatPastingLeftInYAML(t *testing.T) {
	for text, want := range map[string]string{
		"```yaml\nkind: Grid\n```\n":            "line 1 is a Markdown fence",
		"a: b\n---\nspec:\n\tdomain: a\n":       "line 4 is indented with a tab",
		"kind:\u00a0Grid\nspec:\n  domain: a\n": "line 1 has a no-break space",
	} {
		Contains(t, fails(t, text, "check", "-f", "-"), want)
	}
}

func TestAsAPluginTheHelpSaysKubectlGrid(t *testing.T) {
	var output bytes.Buffer
	Equal(t, cli.Run(t.Context(), []string{filepath.Join("bin", "kubectl-grid"), "revoke", "--help"}, nil, &output, &output), 0)
	Contains(t, output.String(), "kubectl grid revoke")
}

func TestCompletionNeedsAShellThatItKnows(t *testing.T) {
	Contains(t, succeeds(t, "", "completion", "bash"), "__start_gridctl")
	Contains(t, fails(t, "", "completion", "tcsh"), "name a shell")
}
