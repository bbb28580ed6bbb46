//go:build e2e

package e2e_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// database returns the URI of one that pods can reach.
func database(t *testing.T) string {
	if *postgresURI != "" {
		return *postgresURI
	} else if *nodeImages == "" {
		t.Fatal("give -postgres-uri, or leave this test out with -skip /PostgreSQL")
	}
	programs, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pg_ctl")
	if len(programs) == 0 {
		t.Fatal("this needs Debian's postgresql")
	}
	dir := filepath.Join(os.TempDir(), "postgres")
	control := func(args ...string) {
		cmd := exec.Command("runuser", append([]string{"-u", "postgres", "--", programs[len(programs)-1], "-D", dir}, args...)...)
		cmd.Dir = "/"
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("pg_ctl: %v: %s", err, output)
		}
	}
	control("initdb", "-o", "--auth=trust --no-locale --encoding=UTF8")
	Must(t, os.WriteFile(filepath.Join(dir, "pg_hba.conf"), []byte("host all all "+nodeIP+"/24 trust\n"), 0o600))
	control("start", "-l", filepath.Join(dir, "log"), "-o", "-h "+nodeIP+" -k "+dir)
	t.Cleanup(func() { control("stop") })
	return "postgres://postgres@" + nodeIP + "/postgres?sslmode=disable"
}

func rollingUpdateOnPostgres(t *testing.T) {
	g, uri := grid{"xmppgrid-e2e-postgres"}, database(t)
	release(t, *nextTag, "--reset-values")
	createNamespace(t, g.namespace)
	g.kubectl(t, "create", "secret", "generic", "database", "--from-literal=uri="+uri)
	g.start(t, "replicas: 3, storage: {postgres: {secretRef: {name: database, key: uri}}}")
	g.awaitRollout(t, "")
	old := g.pods(t, ".metadata.uid")
	load := g.startTraffic(t, false)
	load.flows(t)

	g.kubectl(t, "patch", "grid", "soc", "--type=merge", "-p", `{"spec": {"pod": {"annotations": {"round": "second"}}}}`)
	g.awaitRollout(t, "second")
	load.finish(t)
	Lacks(t, strings.Join(g.pods(t, ".metadata.uid"), " "), old...)
	Equal(t, strings.Join(g.pods(t, ".status.containerStatuses[0].restartCount"), " "), "0 0 0")
	g.awaitReady(t)
}

// awaitRollout waits until three brokers of a round are ready, and fails if an
// update takes down more than one at a time.
func (g grid) awaitRollout(t *testing.T, round string) {
	t.Helper()
	until(t, func() error {
		var set appsv1.StatefulSet
		err := g.get(t, "soc-broker", &set)
		s := set.Status
		if err == nil && round != "" && s.ReadyReplicas < 2 {
			t.Fatalf("only %d brokers are ready", s.ReadyReplicas)
		}
		if set.Spec.Template.Annotations["round"] != round || s.ObservedGeneration != set.Generation || s.UpdatedReplicas != 3 || s.ReadyReplicas != 3 {
			return errors.Join(err, fmt.Errorf("the rollout is at %+v", s))
		}
		return nil
	})
}
