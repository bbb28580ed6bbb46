package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/portforward"
	"k8s.io/client-go/transport/spdy"
	"k8s.io/streaming/pkg/httpstream"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// brokers returns the running pods of a Grid, and fails if there is none.
func (k *cluster) brokers(ctx context.Context, grid string) ([]corev1.Pod, error) {
	var pods corev1.PodList
	if err := k.api.List(ctx, &pods, client.InNamespace(k.namespace), client.MatchingLabels(resources.PodLabels(grid))); err != nil {
		return nil, err
	}
	running := slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool {
		return pod.Status.Phase != corev1.PodRunning || pod.DeletionTimestamp != nil
	})
	if len(running) == 0 {
		return nil, fmt.Errorf("no broker of Grid %q is running; see kubectl get grid %[1]s", grid)
	}
	return running, nil
}

// reach returns an address at which a pod's port can be reached until stop is called.
// ctx bounds only the connecting. lost, if set, is called if the way ends sooner.
func (k *cluster) reach(ctx context.Context, pod *corev1.Pod, port int, lost func(error)) (address string, stop func(), err error) {
	// The activity port is on the pod's loopback, and so is not at its address as a rule.
	if k.direct && (port != resources.PortActivity || net.ParseIP(pod.Status.PodIP).IsLoopback()) {
		return net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(port)), func() {}, nil
	}
	dialer, err := k.dialer(pod)
	if err != nil {
		return "", nil, err
	}
	stopping, ready, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	forwarder, err := portforward.NewOnAddressesForStreaming(dialer, []string{"127.0.0.1"}, []string{":" + strconv.Itoa(port)}, stopping, ready, io.Discard, io.Discard)
	if err != nil {
		return "", nil, err
	}
	go func() {
		err := forwarder.ForwardPorts()
		if err != nil {
			if err = fmt.Errorf("forwarding a port to pod %q: %w", pod.Name, err); lost != nil {
				lost(err)
			}
		}
		ended <- err
	}()
	select {
	case err := <-ended:
		return "", nil, err
	case <-ctx.Done(): // the library's dial cannot be interrupted, and ends with the program
		close(stopping)
		return "", nil, context.Cause(ctx)
	case <-ready:
	}
	stop = func() {
		close(stopping)
		<-ended //nolint:errcheck // it was told to end
	}
	ports, _ := forwarder.GetPorts() // it fails only before it is ready
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(int(ports[0].Local))), stop, nil
}

// dialer tries WebSocket and then SPDY, since some proxies pass only one of them.
func (k *cluster) dialer(pod *corev1.Pod) (httpstream.Dialer, error) {
	core, err := corev1client.NewForConfig(k.config)
	if err != nil {
		return nil, err
	}
	url := core.RESTClient().Post().Namespace(pod.Namespace).Resource("pods").Name(pod.Name).SubResource("portforward").URL()
	transport, upgrader, spdyErr := spdy.RoundTripperFor(k.config)
	webSocket, webSocketErr := portforward.NewSPDYOverWebsocketDialerForStreaming(url, k.config)
	if err := errors.Join(spdyErr, webSocketErr); err != nil {
		return nil, err
	}
	direct := spdy.NewDialerForStreaming(upgrader, &http.Client{Transport: transport}, http.MethodPost, url)
	return portforward.NewFallbackDialerForStreaming(webSocket, direct, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	}), nil
}
