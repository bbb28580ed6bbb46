package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/test/process"
)

const (
	probeEvery   = 100 * time.Millisecond
	refreshEvery = time.Second
	restartPause = 500 * time.Millisecond
)

// pod is one pod of the stand-in kubelet.
type pod struct {
	cluster *Cluster
	spec    *corev1.Pod
	ip      string
	cancel  context.CancelFunc
	process atomic.Pointer[process.Process]
	status  corev1.ContainerStatus
}

// run keeps the pod running until podCtx ends, and then completes its deletion.
func (p *pod) run(ctx, podCtx context.Context) {
	// A pod that is bound to a node is deleted only once its kubelet says so.
	binding := &corev1.Binding{ObjectMeta: metav1.ObjectMeta{Name: p.spec.Name}, Target: corev1.ObjectReference{Name: "stand-in"}}
	_ = p.cluster.SubResource("binding").Create(ctx, p.spec.DeepCopy(), binding) // it fails if the pod is gone already
	container := p.spec.Spec.Containers[0]
	p.status = corev1.ContainerStatus{Name: container.Name, Image: container.Image}
	for podCtx.Err() == nil {
		if running, err := p.start(podCtx, container); err != nil {
			p.status.State = corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: "ContainerCreating", Message: err.Error()}}
			p.report(podCtx, corev1.PodPending)
		} else {
			p.supervise(podCtx, container, running)
		}
		select {
		case <-podCtx.Done():
		case <-time.After(restartPause):
		}
	}
	_ = p.cluster.Delete(ctx, p.spec, client.GracePeriodSeconds(0), client.Preconditions{UID: &p.spec.UID}) // it may be gone, or the cluster stopping
}

func (p *pod) start(ctx context.Context, container corev1.Container) (*process.Process, error) {
	paths, err := p.mount(ctx, container)
	if err != nil {
		return nil, err
	}
	args := make([]string, len(container.Args))
	for i, arg := range container.Args {
		args[i] = paths.Replace(arg)
	}
	running, err := process.Start(filepath.Join(p.cluster.Dir, p.spec.Namespace+"."+p.spec.Name+".log"), []string{"XMPPGRID_BIND=" + p.ip},
		filepath.Join(p.cluster.Bin, container.Command[0]), args...)
	if err == nil {
		p.process.Store(running)
	}
	return running, err
}

func (p *pod) supervise(ctx context.Context, container corev1.Container, running *process.Process) {
	defer running.Stop()
	p.status.State = corev1.ContainerState{Running: &corev1.ContainerStateRunning{StartedAt: metav1.Now()}}
	p.report(ctx, corev1.PodRunning)
	probe, refresh := time.NewTicker(probeEvery), time.NewTicker(refreshEvery)
	defer probe.Stop()
	defer refresh.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-refresh.C:
			_, _ = p.mount(ctx, container) // like a kubelet, it keeps the old files if a Secret is missing
		case <-probe.C:
			if ready := p.passes(ctx, container.StartupProbe) && p.passes(ctx, container.ReadinessProbe); ready != p.status.Ready {
				p.status.Ready = ready
				p.report(ctx, corev1.PodRunning)
			}
			if probe.Reset(probeEvery); p.status.Ready {
				probe.Reset(refreshEvery)
			}
		case <-running.Done:
			ended := &corev1.ContainerStateTerminated{ExitCode: int32(running.ProcessState.ExitCode()), Reason: "Error", Message: running.Tail()}
			p.status.State, p.status.Ready = corev1.ContainerState{Terminated: ended}, false
			p.status.LastTerminationState, p.status.RestartCount = p.status.State, p.status.RestartCount+1
			p.report(ctx, corev1.PodRunning)
			return
		}
	}
}

func (p *pod) passes(ctx context.Context, probe *corev1.Probe) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(probe.TimeoutSeconds)*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(p.ip, probe.HTTPGet.Port.String())+probe.HTTPGet.Path, nil)
	if err != nil {
		return false
	}
	response, err := http.DefaultClient.Do(request)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

func (p *pod) report(ctx context.Context, phase corev1.PodPhase) {
	ready := corev1.PodCondition{Type: corev1.PodReady, Status: corev1.ConditionFalse, LastTransitionTime: metav1.Now()}
	if p.status.Ready {
		ready.Status = corev1.ConditionTrue
	}
	status := corev1.PodStatus{Phase: phase, Conditions: []corev1.PodCondition{ready}, ContainerStatuses: []corev1.ContainerStatus{p.status}}
	if phase == corev1.PodRunning {
		status.PodIP = p.ip
	}
	patch, _ := json.Marshal(map[string]any{"metadata": map[string]any{"uid": p.spec.UID}, "status": status})
	_ = p.cluster.Status().Patch(ctx, p.spec.DeepCopy(), client.RawPatch(types.MergePatchType, patch)) // it fails if the pod is gone
}

// mount lays out the volumes, and returns what turns their paths into local ones.
func (p *pod) mount(ctx context.Context, container corev1.Container) (*strings.Replacer, error) {
	dirs := map[string]string{}
	for _, volume := range p.spec.Spec.Volumes {
		var err error
		if volume.Secret != nil {
			dirs[volume.Name] = filepath.Join(p.cluster.Dir, string(p.spec.UID), volume.Name)
			err = p.mountSecret(ctx, volume.Secret, dirs[volume.Name])
		} else {
			dirs[volume.Name], err = p.mountClaim(ctx, volume.PersistentVolumeClaim.ClaimName)
		}
		if err != nil {
			return nil, fmt.Errorf("volume %q: %w", volume.Name, err)
		}
	}
	var pairs []string
	for _, mount := range container.VolumeMounts {
		pairs = append(pairs, mount.MountPath, dirs[mount.Name])
	}
	return strings.NewReplacer(pairs...), nil
}

func (p *pod) mountSecret(ctx context.Context, source *corev1.SecretVolumeSource, dir string) error {
	var secret corev1.Secret
	if err := p.cluster.Get(ctx, client.ObjectKey{Namespace: p.spec.Namespace, Name: source.SecretName}, &secret); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, item := range source.Items {
		path := filepath.Join(dir, item.Path)
		data, found := secret.Data[item.Key]
		if !found {
			return fmt.Errorf("the Secret has no key %q", item.Key)
		} else if old, _ := os.ReadFile(path); bytes.Equal(old, data) {
			continue
		}
		if err := os.WriteFile(path+"~", data, 0o600); err != nil {
			return err
		}
		if err := os.Rename(path+"~", path); err != nil {
			return err
		}
	}
	return nil
}

// mountClaim gives each claim a folder, so the data lasts exactly as long as the claim.
func (p *pod) mountClaim(ctx context.Context, name string) (string, error) {
	var claim corev1.PersistentVolumeClaim
	if err := p.cluster.Get(ctx, client.ObjectKey{Namespace: p.spec.Namespace, Name: name}, &claim); err != nil {
		return "", err
	}
	dir := filepath.Join(p.cluster.Dir, string(claim.UID))
	if claim.Status.Phase != corev1.ClaimBound {
		claim.Status.Phase, claim.Status.Capacity = corev1.ClaimBound, claim.Spec.Resources.Requests
		if err := p.cluster.Status().Update(ctx, &claim); err != nil {
			return "", err
		}
	}
	return dir, os.MkdirAll(dir, 0o700)
}
