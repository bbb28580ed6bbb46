package operator_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// volume returns the folder that stands in for the broker's volume.
func (s *space) volume() string {
	return filepath.Join(s.cluster.Dir, string(get(s, "data-soc-broker-0", &corev1.PersistentVolumeClaim{}).UID))
}

func TestAnotherStoreServesNobodyUntilItIsPutBackOrAccepted(t *testing.T) {
	s := working(t)
	s.publish("a")
	first, volume := get(s, "soc", &v1alpha1.Grid{}).Status.Store, s.volume()
	Equal(t, first != "", true)
	wipe := func() {
		Must(t, os.Rename(volume, volume+".kept"))
		s.broker().Kill()
		s.await("Grid soc", "Stalled", "another store", v1alpha1.AcceptStoreAnnotation)
		if _, err := s.tryConnect(s.secretOf("consumer")); err == nil {
			t.Fatal("a platform was served from the empty store")
		}
		Equal(t, get(s, "soc", &v1alpha1.Grid{}).Status.Store, first)
	}
	wipe()
	Must(t, os.Rename(volume, volume+".empty"))
	Must(t, os.CopyFS(volume, os.DirFS(volume+".kept")))
	Must(t, os.RemoveAll(volume+".kept"))
	s.broker().Kill()
	s.await("Grid soc", "Ready")
	Equal(t, s.items(), "a")

	wipe()
	stalled, err := s.condition("Grid soc", "Stalled")
	Must(t, err)
	Equal(t, stalled.Reason, "StoreChanged")
	_, command, _ := strings.Cut(stalled.Message, "kubectl ")
	s.kubectl(strings.Fields(command)...)
	s.await("Grid soc", "Ready")
	grid := get(s, "soc", &v1alpha1.Grid{})
	Equal(t, grid.Status.Store, grid.Annotations[v1alpha1.AcceptStoreAnnotation])
	s.publish("b")
	Equal(t, s.items(), "b")
}

func TestSwitchingToPostgreSQLAndBackKeepsTheVolume(t *testing.T) {
	s := working(t)
	s.publish("a")
	pod := get(s, "soc-broker-0", &corev1.Pod{})
	s.apply(theGrid + " storage: {postgres: {secretRef: {name: db, key: uri}}}")
	s.await("Grid soc", "Reconciling", `Secret "db"`)
	Equal(t, get(s, "soc-broker-0", &corev1.Pod{}).UID, pod.UID)

	s.kubectl("create", "secret", "generic", "db", "--from-literal=uri=this is no URI")
	eventually(s, "soc-broker", func(set *appsv1.StatefulSet) bool { return len(set.Spec.VolumeClaimTemplates) == 0 })
	s.await("Grid soc", "Reconciling", "has failed")
	s.ready(theGrid)
	Equal(t, s.items(), "a")
}

func TestAClaimMadeByHandGrowsOnceItsClassAllowsThat(t *testing.T) {
	s := newSpace(t)
	const claim = "data-soc-broker-0"
	s.apply("{apiVersion: storage.k8s.io/v1, kind: StorageClass, metadata: {name: " + s.name + "}, provisioner: test}")
	s.apply("{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: " + claim + "}, " +
		"spec: {storageClassName: " + s.name + ", accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}")
	grid := func(size string) string {
		return theGrid + " storage: {volume: {storageClassName: " + s.name + ", size: " + size + "}}"
	}
	s.ready(grid("1Gi")).apply(grid("2Gi"))
	s.await("Grid soc", "Stalled", "allowVolumeExpansion")
	s.kubectl("patch", "storageclass", s.name, "-p", `{"allowVolumeExpansion": true}`)
	s.await("Grid soc", "Ready")
	Equal(t, get(s, claim, &corev1.PersistentVolumeClaim{}).Spec.Resources.Requests.Storage().String(), "2Gi")
}
