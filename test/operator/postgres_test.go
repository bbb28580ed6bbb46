//go:build postgres

package operator_test

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestAGridMovesToPostgresAndThenRunsThreeReplicas(t *testing.T) {
	s := working(t)
	s.publish("a")
	file := s.backup()

	const storage = "storage: {postgres: {secretRef: {name: db, key: uri}}}"
	s.kubectl("create", "secret", "generic", "db", "--from-literal=uri="+NewSchema(t).String())
	s.apply(theGrid + storage)
	s.await("Grid soc", "Stalled", "another store", "gridctl restore")
	_, err := s.tryConnect(s.secretOf("provider"))
	Contains(t, fmt.Sprint(err), "system-shutdown")

	output, err := s.asAdmin("restore", file)
	Contains(t, output, "Restored ")
	Must(t, err)
	s.ready(theGrid + storage + ", replicas: 3")
	eventually(s, "soc-broker", func(set *appsv1.StatefulSet) bool { return set.Status.ReadyReplicas == 3 })
	Equal(t, s.items(), "a")

	// The consumer is on a replica that is frozen while it is revoked.
	frozen, credentials := s.broker(), s.secretOf("consumer")
	subscription := s.subscribe(s.connect("consumer"))
	frozen.Signal(syscall.SIGSTOP)
	defer frozen.Signal(syscall.SIGCONT)
	s.apply(theConsumer + ", revoked: true")
	s.await("PlatformGrant consumer", "Revoked")
	other := get(s, "soc-broker-1", new(corev1.Pod)).Status.PodIP
	provider, err := client.ConnectFS(t.Context(), s.secretOf("provider"), client.WithAddress(net.JoinHostPort(other, strconv.Itoa(resources.PortClient))))
	Must(t, err)
	defer provider.Close()
	_, err = provider.Publish(t.Context(), "t", client.Item{ID: "secret", Payload: []byte("1")})
	Must(t, err)

	frozen.Signal(syscall.SIGCONT)
	id, err := s.next(subscription)
	Equal(t, id, "")
	Equal(t, errors.Is(err, client.ErrNotAuthorized), true)
	s.refused(credentials)
}
