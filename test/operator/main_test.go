package operator_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// shared is the cluster of all tests here. Each has a namespace of its own.
var shared *cluster.Cluster

func TestMain(m *testing.M) {
	var err error
	code := 1
	if shared, err = cluster.Start(context.Background()); err == nil {
		if code = m.Run(); code != 0 {
			fmt.Println("The operator's log ends:\n" + shared.Operator.Tail())
		}
		err = checkRequests()
	}
	if err = errors.Join(err, shared.Stop()); err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

// checkRequests holds for all that the operator did in any test.
func checkRequests() error {
	requests, err := shared.OperatorRequests()
	if len(requests) == 0 {
		return errors.Join(err, errors.New("the API server logged no request from the operator"))
	}
	for _, r := range requests {
		lists := r.Verb == "list" || r.Verb == "watch"
		switch {
		case r.Annotations["authorization.k8s.io/decision"] == "forbid":
			return fmt.Errorf("its RBAC does not allow %s %s", r.Verb, r.RequestURI)
		case lists && r.ObjectRef.Resource == "secrets" && r.ObjectRef.Name == "" && !strings.Contains(r.RequestURI, "managed-by%3Dxmppgrid"):
			return fmt.Errorf("the operator reads Secrets that are not its concern: %s", r.RequestURI)
		}
	}
	return nil
}

// space is a test's namespace.
type space struct {
	*testing.T
	cluster *cluster.Cluster
	name    string
}

var spaces atomic.Int32

func newSpace(t *testing.T) *space { return newSpaceIn(t, shared) }

func newSpaceIn(t *testing.T, c *cluster.Cluster) *space {
	s := &space{T: t, cluster: c, name: fmt.Sprint("test-", spaces.Add(1))}
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: s.name, Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"}}}
	Must(t, c.Create(t.Context(), namespace))
	t.Cleanup(func() { _ = c.Delete(context.Background(), namespace) })
	return s
}

// document turns "Kind name: spec" into a manifest. The Grid is soc.
func document(resource string) string {
	head, spec, _ := strings.Cut(resource, ":")
	kind, name, _ := strings.Cut(head, " ")
	if !slices.Contains([]string{"Grid", "Topic", "PlatformGrant", "Clearance"}, kind) {
		return resource
	}
	if kind == "Grid" && !strings.HasPrefix(spec, " domain:") {
		spec = "domain: grid.example, " + spec
	} else if kind != "Grid" && !strings.Contains(spec, "gridRef:") {
		spec = "gridRef: {name: soc}, " + spec
	}
	return fmt.Sprintf("apiVersion: xmppgrid.dev/v1alpha1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}", kind, name, spec)
}

func (s *space) tryApply(resources ...string) (string, error) {
	var text strings.Builder
	for _, resource := range resources {
		text.WriteString(document(resource) + "\n---\n")
	}
	return s.cluster.Kubectl(s.Context(), text.String(), "-n", s.name, "apply", "-f", "-")
}

func (s *space) apply(resources ...string) {
	s.Helper()
	_, err := s.tryApply(resources...)
	Must(s, err)
}

// ready applies resources, and waits until each of our kinds is Ready.
func (s *space) ready(resources ...string) *space {
	s.Helper()
	s.apply(resources...)
	for _, resource := range resources {
		if document(resource) != resource {
			head, _, _ := strings.Cut(resource, ":")
			s.await(head, "Ready")
		}
	}
	return s
}

const (
	theGrid     = "Grid soc:"
	theTopic    = "Topic t: payloadType: JSON"
	theProvider = "PlatformGrant provider: publish: [t]"
	theConsumer = "PlatformGrant consumer: subscribe: [t]"
)

func working(t *testing.T) *space {
	return newSpace(t).ready(theGrid, theTopic, theProvider, theConsumer)
}

func (s *space) kubectl(args ...string) string {
	s.Helper()
	output, err := s.cluster.Kubectl(s.Context(), "", append([]string{"-n", s.name}, args...)...)
	Must(s, err)
	return output
}

// condition returns a condition of "Kind name" if it is true.
func (s *space) condition(resource, conditionType string) (*metav1.Condition, error) {
	kind, name, _ := strings.Cut(resource, " ")
	conditions, err := s.cluster.Conditions(s.Context(), kind, s.name, name)
	if err == nil && !meta.IsStatusConditionTrue(conditions, conditionType) {
		err = fmt.Errorf("%s is not %s: %+v", resource, conditionType, conditions)
	}
	return meta.FindStatusCondition(conditions, conditionType), err
}

// await waits until a condition is true, with a message that has the given parts.
func (s *space) await(resource, conditionType string, parts ...string) {
	s.Helper()
	Eventually(s, func() error {
		condition, err := s.condition(resource, conditionType)
		for _, part := range parts {
			if err == nil && !strings.Contains(condition.Message, part) {
				err = fmt.Errorf("%s is %s with %q, which lacks %q", resource, conditionType, condition.Message, part)
			}
		}
		return err
	})
}

func get[T kube.Object](s *space, name string, into T) T {
	s.Helper()
	Must(s, s.cluster.Get(s.Context(), kube.ObjectKey{Namespace: s.name, Name: name}, into))
	return into
}

// eventually waits until an object exists and holds is true of it.
func eventually[T any, P interface {
	*T
	kube.Object
}](s *space, name string, holds func(P) bool) (found P) {
	s.Helper()
	Eventually(s, func() error {
		found = new(T)
		err := s.cluster.Get(s.Context(), kube.ObjectKey{Namespace: s.name, Name: name}, found)
		if err == nil && !holds(found) {
			err = fmt.Errorf("not yet: %+v", found)
		}
		return err
	})
	return found
}

func (s *space) awaitGone(name string, kind kube.Object) {
	s.Helper()
	Eventually(s, func() error {
		if err := s.cluster.Get(s.Context(), kube.ObjectKey{Namespace: s.name, Name: name}, kind); !apierrors.IsNotFound(err) {
			return errors.Join(err, fmt.Errorf("%T %q is still there, with finalizers %v", kind, name, kind.GetFinalizers()))
		}
		return nil
	})
}

func (s *space) secretOf(grant string) fs.FS {
	s.Helper()
	files, err := s.cluster.Mount(s.Context(), s.name, grant+"-grid")
	Must(s, err)
	return files
}

func (s *space) tryConnect(credentials fs.FS, options ...client.Option) (*client.Client, error) {
	address, err := s.cluster.BrokerAddress(s.Context(), s.name, "soc", resources.PortClient)
	if err != nil {
		return nil, err
	}
	c, err := client.ConnectFS(s.Context(), credentials, append(options, client.WithAddress(address))...)
	if err == nil {
		s.Cleanup(func() { _ = c.Close() })
	}
	return c, err
}

func (s *space) connect(grant string) *client.Client {
	s.Helper()
	c, err := s.tryConnect(s.secretOf(grant))
	Must(s, err)
	return c
}

func (s *space) refused(credentials fs.FS, options ...client.Option) {
	s.Helper()
	if _, err := s.tryConnect(credentials, options...); !errors.Is(err, client.ErrNotAuthorized) {
		s.Fatalf("the login should have been refused: %v", err)
	}
}

func (s *space) publish(id string) {
	s.Helper()
	_, err := s.connect("provider").Publish(s.Context(), "t", client.Item{ID: id, Payload: []byte("1")})
	Must(s, err)
}

func (s *space) items() (ids string) {
	s.Helper()
	for item, err := range s.connect("consumer").Items(s.Context(), "t") {
		Must(s, err)
		ids += item.ID
	}
	return ids
}

func (s *space) subscribe(c *client.Client) *client.Subscription {
	s.Helper()
	subscription, err := c.Subscribe(s.Context(), "t")
	Must(s, err)
	s.Cleanup(func() { _ = subscription.Close() })
	return subscription
}

// next returns the ID of a subscription's next event, or the error that ends it.
func (s *space) next(subscription *client.Subscription) (id string, err error) {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	if err = subscription.Receive(ctx, func(e client.Event) error { id = e.ID; cancel(); return nil }); id != "" {
		err = nil
	}
	return id, err
}

func (s *space) broker() *process.Process { return s.cluster.Kubelet.Process(s.name, "soc-broker-0") }
