//go:build e2e

package e2e_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/cli"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

// life is one Grid, with traffic running through every step.
type life struct {
	grid
	*traffic
}

func lifeOnAVolume(t *testing.T) {
	l := life{grid: grid{"xmppgrid-e2e-volume"}}
	createNamespace(t, l.namespace)
	l.start(t, "")
	l.traffic = l.startTraffic(t, true)
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"publish and consume through the Service", l.flows},
		{"delete the broker's pod", l.deletePod},
		{"renew the certificate", l.renew},
		{"revoke a grant", l.revoke},
		{"stop the operator", l.stopOperator},
		{"upgrade the release", l.upgrade},
		{"lose nothing", l.finish},
		{"back up and restore", l.restore},
		{"delete the namespace", l.deleteNamespace},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (l *life) deletePod(t *testing.T) {
	old := l.pods(t, ".metadata.uid")[0]
	tail, printed := io.Pipe()
	go func() {
		cli.Run(t.Context(), l.gridctlArgs("tail", "incidents", "--grant", "soar"), nil, printed, printed)
		_ = printed.Close()
	}()
	output := bufio.NewReader(tail)
	line, _ := output.ReadString('\n')
	Contains(t, line, "Subscribed")
	l.kubectl(t, "delete", "pod", "soc-broker-0")
	defer time.AfterFunc(cluster.Patience, func() { _ = tail.Close() }).Stop()
	rest, _ := io.ReadAll(output)
	Contains(t, string(rest), "lost connection to pod")
	l.flows(t)
	Lacks(t, l.pods(t, ".metadata.uid")[0], old)
	l.hasFirstItem(t)
}

func (l *life) hasFirstItem(t *testing.T) {
	var payloads string
	for item, err := range l.connect(t, "siem").Items(t.Context(), topic, "1") {
		Must(t, err)
		payloads += string(item.Payload)
	}
	Equal(t, payloads, "1")
}

// renew asks as cmctl does, and waits until the broker shows the new certificate.
func (l *life) renew(t *testing.T) {
	name, pod := resources.ServerTLS("soc"), l.pods(t, ".metadata.uid")[0]
	var old, renewed corev1.Secret
	Must(t, l.get(t, name, &old))
	l.kubectl(t, "patch", "certificate", name, "--subresource=status", "--type=json", "-p",
		`[{"op": "add", "path": "/status/conditions/-", "value": {"type": "Issuing", "status": "True", "reason": "ManuallyTriggered"}}]`)
	host, _, _ := net.SplitHostPort(l.address(t))
	until(t, func() error {
		if err := l.get(t, name, &renewed); err != nil || bytes.Equal(renewed.Data[corev1.TLSCertKey], old.Data[corev1.TLSCertKey]) {
			return errors.Join(err, errors.New("the certificate is not renewed"))
		}
		dialer := tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}} // it is compared below
		conn, err := dialer.DialContext(t.Context(), "tcp", net.JoinHostPort(host, strconv.Itoa(resources.PortClientTLS)))
		if err != nil {
			return err
		}
		defer conn.Close()
		if leaf, _ := pem.Decode(renewed.Data[corev1.TLSCertKey]); !bytes.Equal(leaf.Bytes, conn.(*tls.Conn).ConnectionState().PeerCertificates[0].Raw) {
			return errors.New("the broker shows its old certificate")
		}
		return nil
	})
	l.flows(t)
	l.hasFirstItem(t)
	Equal(t, l.pods(t, ".metadata.uid")[0], pod)
	Equal(t, l.pods(t, ".status.containerStatuses[0].restartCount")[0], "0")
}

func (g grid) gridctlArgs(args ...string) []string {
	return append([]string{"gridctl", "--kubeconfig", shared.Kubeconfig, "-n", g.namespace}, args...)
}

func (g grid) gridctl(t *testing.T, args ...string) string {
	t.Helper()
	var output bytes.Buffer
	if cli.Run(t.Context(), g.gridctlArgs(args...), nil, &output, &output) != 0 {
		t.Fatal(output.String())
	}
	return output.String()
}

func (l *life) revoke(t *testing.T) {
	secret, err := shared.Mount(t.Context(), l.namespace, "dashboard-grid")
	Must(t, err)
	live, err := l.connect(t, "dashboard").Subscribe(t.Context(), topic)
	Must(t, err)
	defer live.Close()
	Contains(t, l.gridctl(t, "status"), "dashboard@security-grid.example/")

	t.Log(l.gridctl(t, "revoke", "dashboard"))
	if _, err := client.ConnectFS(t.Context(), secret, client.WithAddress(l.address(t))); !errors.Is(err, client.ErrNotAuthorized) {
		t.Fatalf("the login should have been refused: %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), cluster.Patience)
	defer cancel()
	if err := live.Receive(ctx, func(client.Event) error { return nil }); !errors.Is(err, client.ErrNotAuthorized) {
		t.Fatalf("the connection should have been cut off: %v", err)
	}
	l.flows(t)
}

func (l *life) stopOperator(t *testing.T) {
	release(t, *tag, "--set", "replicas=0")
	operator := grid{cluster.OperatorNamespace}
	operator.kubectl(t, "wait", "--for=delete", "--timeout=2m", "pods", "-l", "app.kubernetes.io/name=xmppgrid-operator")
	Equal(t, operator.kubectl(t, "get", "pods", "-o", "name"), "")
	l.flows(t)
	l.hasFirstItem(t)
	release(t, *tag)
}

// upgrade also narrows the operator's rights to the namespace.
func (l *life) upgrade(t *testing.T) {
	release(t, *nextTag, "--set", "replicas=2,watchNamespaces={"+l.namespace+"}")
	until(t, func() error {
		var pod corev1.Pod
		if err := l.get(t, "soc-broker-0", &pod); err != nil || pod.Spec.Containers[0].Image != *repository+":"+*nextTag {
			return errors.Join(err, fmt.Errorf("the broker does not run tag %q", *nextTag))
		}
		return nil
	})
	l.flows(t)
	l.awaitReady(t)
	l.hasFirstItem(t)
	l.gridctl(t, "revoke", "soar")
}

func (l *life) restore(t *testing.T) {
	file := filepath.Join(t.TempDir(), "backup")
	l.gridctl(t, "backup", file)
	_, err := l.connect(t, "scanner").Publish(t.Context(), topic, client.Item{ID: "1", Payload: []byte("2")})
	Must(t, err)
	l.gridctl(t, "restore", "--replace", file)
	l.hasFirstItem(t)
}

// deleteNamespace takes most of the operator's rights along, as they were narrowed to it.
func (l *life) deleteNamespace(t *testing.T) {
	defer release(t, *nextTag, "--reset-values")
	l.kubectl(t, "patch", "topic", topic, "--type=merge", "-p", `{"spec": {"deletionPolicy": "Delete"}}`)
	l.kubectl(t, "patch", "grid", "soc", "--type=merge", "-p", `{"spec": {"storage": {"volume": {"deletionPolicy": "Delete"}}}}`)
	l.awaitReady(t)
	l.kubectl(t, "delete", "namespace", l.namespace, "--timeout=2m")
}
