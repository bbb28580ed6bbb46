//go:build bench

package bench

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

const namespace, gridName = "default", "soc"

func gridResource(cas []byte) *v1alpha1.Grid {
	grid := &v1alpha1.Grid{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: gridName, UID: "uid"}}
	grid.Spec.Domain, grid.Spec.TLS.ClientCABundle = Domain, string(cas)
	return grid
}

func topicResource(i int) *v1alpha1.Topic {
	topic := &v1alpha1.Topic{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: fmt.Sprint("topic", i)}}
	topic.Spec.GridRef.Name, topic.Spec.PayloadType = gridName, "IODEF"
	return topic
}

// grantResource has the given key, or else one that nobody holds.
func grantResource(name string, topic int, key *pki.Pair) *v1alpha1.PlatformGrant {
	grant := &v1alpha1.PlatformGrant{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
	nodes, pin := []v1alpha1.Node{v1alpha1.Node(fmt.Sprint("topic", topic))}, fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(name)))
	if key != nil {
		pin = key.Pin()
	}
	grant.Spec.GridRef.Name, grant.Spec.Publish, grant.Spec.Subscribe = gridName, nodes, nodes
	grant.Spec.Credentials.PublicKeys = []string{pin}
	return grant
}

func BenchmarkPolicy(b *testing.B) {
	subjects, sizes, brokers := []string{"10,000 platforms", "100,000 platforms"}, []int{10_000, 100_000}, map[int]*server{}
	inputs, policies := map[int]compile.Input{}, map[int]*policy.Policy{}
	for _, n := range sizes {
		input := compile.Input{Resources: compile.Resources{Grid: gridResource(nil)}, Now: time.Now()}
		for i, name := range names("platform", n) {
			if input.Grants = append(input.Grants, grantResource(name, i%1000, nil)); i < 1000 {
				input.Topics = append(input.Topics, topicResource(i))
			}
		}
		inputs[n], brokers[n] = input, startBroker(b, "")
	}
	report("Policy: ms to compile", subjects, inTurns(sizes, func(n int) float64 {
		runtime.GC() // or the smaller would be charged for the garbage of the larger
		return timed(func() {
			policies[n] = compile.Compile(inputs[n]).Policy
			Equal(b, len(policies[n].Platforms), n)
		})
	}))
	report("Policy: ms to send, enforce and store", subjects, inTurns(sizes, func(n int) float64 {
		return timed(func() {
			policies[n].Revision = time.Now().UnixMicro()
			state, err := brokers[n].program.Admin.Apply(b.Context(), policies[n])
			Must(b, err)
			Equal(b, state.Stored, true)
		})
	}))
	report("Policy: the most MiB resident in the broker", subjects, once(memory(b, brokers[sizes[0]].Process, "VmHWM")/1024, memory(b, brokers[sizes[1]].Process, "VmHWM")/1024))
}

// revocations is how many grants are revoked for one percentile.
const revocations = 100

// fleet is a Grid in a real cluster, of whose grants some have keys to connect with.
type fleet struct {
	*Grid
	cluster *cluster.Cluster
	cas     []byte
}

func startFleet(b *testing.B) *fleet {
	c, err := cluster.Start(b.Context())
	b.Cleanup(func() { Must(b, c.Stop()) })
	Must(b, err)
	f := &fleet{Grid: Unstarted(b, OnSQLite), cluster: c}
	grid := gridResource(f.CA.CertPEM)
	grid.UID = ""
	Must(b, errors.Join(c.Create(b.Context(), grid), c.Await(b.Context(), "Grid", namespace, gridName, v1alpha1.ConditionReady)))
	var secret corev1.Secret
	Must(b, c.Get(b.Context(), kube.ObjectKey{Namespace: namespace, Name: resources.ServerTLS(gridName)}, &secret))
	f.cas = secret.Data["ca.crt"]
	f.Address, err = c.BrokerAddress(b.Context(), namespace, gridName, resources.PortClient)
	Must(b, err)
	return f
}

// create makes the objects, eight at a time, until ctx ends. It returns how many it made.
func (f *fleet) create(ctx context.Context, objects []kube.Object) (made int, _ error) {
	var creating errgroup.Group
	creating.SetLimit(8)
	for ; made < len(objects) && ctx.Err() == nil; made++ {
		object := objects[made]
		creating.Go(func() error { return f.cluster.Create(context.WithoutCancel(ctx), object) })
	}
	return made, creating.Wait()
}

// awaitReady returns once the given number of grants are Ready. It must start before
// they are created, and resumes a watch where it ended: the API server closes one that
// falls behind, and starting over would load it with every grant again.
func (f *fleet) awaitReady(ctx context.Context, grants int) error {
	ready, version := map[string]bool{}, ""
	for ctx.Err() == nil {
		watch, err := f.cluster.Watch(ctx, new(v1alpha1.PlatformGrantList), &kube.ListOptions{Raw: &metav1.ListOptions{ResourceVersion: version}})
		if err != nil {
			return err
		}
		for event := range watch.ResultChan() {
			grant, ok := event.Object.(*v1alpha1.PlatformGrant)
			if !ok {
				watch.Stop()
				return apierrors.FromObject(event.Object)
			}
			if version = grant.ResourceVersion; meta.IsStatusConditionTrue(grant.Status.Conditions, v1alpha1.ConditionReady) {
				ready[grant.Name] = true
			}
			if len(ready) == grants {
				watch.Stop()
				return nil
			}
		}
	}
	return fmt.Errorf("%d of %d grants are Ready: %w", len(ready), grants, ctx.Err())
}

// converge returns the seconds from creating the first resource until all are Ready.
func (f *fleet) converge(ctx context.Context, grants int) float64 {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Minute)
	defer cancel()
	var objects []kube.Object
	for i := range grants / 10 {
		objects = append(objects, topicResource(i))
	}
	for i, name := range names("platform", grants) {
		if i < 2*revocations {
			f.Platform(name)
		}
		objects = append(objects, grantResource(name, i/10, f.Keys[name]))
	}
	return timed(func() {
		var watching errgroup.Group
		watching.Go(func() error { return f.awaitReady(ctx, grants) })
		_, err := f.create(ctx, objects)
		Must(f, err)
		Must(f, watching.Wait())
		var declared v1alpha1.TopicList
		Must(f, f.cluster.List(ctx, &declared))
		for _, topic := range declared.Items {
			if !meta.IsStatusConditionTrue(topic.Status.Conditions, v1alpha1.ConditionReady) {
				Must(f, f.cluster.Await(ctx, "Topic", namespace, topic.Name, v1alpha1.ConditionReady))
			}
		}
	}) / 1000
}

// revoke returns, for each grant, the ms from the API server's answer to the end of the platform's stream.
func (f *fleet) revoke(ctx context.Context, grants []string) (delays []float64) {
	for _, name := range grants {
		config := f.TLSConfig(f.Keys[name])
		config.RootCAs.AppendCertsFromPEM(f.cas)
		c := f.Dial().Handshake(config).Open().External().Bind("")
		Must(f, f.cluster.Patch(ctx, grantResource(name, 0, nil), kube.RawPatch(types.MergePatchType, []byte(`{"spec": {"revoked": true}}`))))
		delays = append(delays, timed(func() { c.Ended("not-authorized") }))
	}
	return delays
}

func (f *fleet) revokeWhileCreating(ctx context.Context, grants []string) []float64 {
	var others []kube.Object
	for _, name := range names("newcomer", 20_000) {
		others = append(others, grantResource(name, 0, nil))
	}
	busy, stop := context.WithCancel(ctx)
	var creating errgroup.Group
	creating.Go(func() error {
		made, err := f.create(busy, others)
		if fmt.Printf("  (%d grants were created during the revocations)\n", made); made == len(others) {
			err = errors.New("there were no grants left to create")
		}
		return err
	})
	delays := f.revoke(ctx, grants)
	stop()
	Must(f, creating.Wait())
	return delays
}

// writes counts the operator's so far.
func (f *fleet) writes() float64 {
	requests, err := f.cluster.OperatorRequests()
	Must(f, err)
	return float64(len(slices.DeleteFunc(requests, func(r cluster.Request) bool { return !r.Writes() })))
}

func (f *fleet) writesAtRest() float64 {
	time.Sleep(5 * time.Second)
	before := f.writes()
	time.Sleep(20 * time.Second)
	return f.writes() - before
}

func BenchmarkOperator(b *testing.B) {
	var subjects []string
	var converge, work, writes, resident, calm, busy []float64
	for _, grants := range []int{1000, 10_000} {
		b.Run(strconv.Itoa(grants), func(b *testing.B) {
			f, connected := startFleet(b), names("platform", 2*revocations)
			subjects = append(subjects, fmt.Sprintf("%d grants, %d Topics", grants, grants/10))
			converge = append(converge, f.converge(b.Context(), grants))
			work, writes = append(work, f.writes()), append(writes, f.writesAtRest())
			calm = append(calm, percentile(f.revoke(b.Context(), connected[:revocations]), 99))
			resident = append(resident, memory(b, f.cluster.Operator, "VmHWM")/1024)
			busy = append(busy, percentile(f.revokeWhileCreating(b.Context(), connected[revocations:]), 99))
		})
	}
	if b.Failed() {
		return
	}
	report("Operator: seconds until all are created and Ready", subjects, once(converge...))
	report("Operator: writes until then", subjects, once(work...))
	report("Operator: writes in 20 s at rest", subjects, once(writes...))
	report("Operator: the most MiB resident", subjects, once(resident...))
	report("Revocation: ms until the socket closes, p99", subjects, once(calm...))
	report("Revocation: the same while grants are being created", subjects, once(busy...))
}
