//go:build e2e

package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"

	"k8s.io/client-go/util/cert"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// hack/node-namespaces gives the bridge this address, and routes the Services to it.
const nodeIP = "10.244.0.1"

// nodeFiles go in the cluster's folder, which $DIR stands for.
var nodeFiles = map[string]string{
	"containerd.toml": `version = 3
root = "$DIR/containerd"
imports = []
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "localhost/pause:local"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
disable_apparmor = true
[plugins."io.containerd.cri.v1.runtime".cni]
bin_dirs = ["/usr/lib/cni"]
conf_dir = "$DIR/cni"
`,
	"cni/pods.conflist": `{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "pods", "isGateway": true,
  "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}`,
	"kubelet.yaml": `apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
volumePluginDir: $DIR/volume-plugins
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
localStorageCapacityIsolation: false
resolvConf: ""
evictionHard: {}
imageGCHighThresholdPercent: 100
syncFrequency: 3s
`,
	"volume.yaml": `apiVersion: v1
kind: PersistentVolume
metadata: {name: data}
spec:
  capacity: {storage: 10Gi}
  accessModes: [ReadWriteOnce]
  local: {path: $DIR/volume}
  nodeAffinity: {required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [node]}]}]}}
`,
}

// startNode starts a cluster of one real node, with cert-manager, one volume and
// the images in a folder.
func startNode(ctx context.Context, images string) (*cluster.Cluster, error) {
	if os.Getppid() != 1 {
		return nil, errors.New("the node would change this machine: start it with make e2e")
	}
	serveToPods, err := apiServerForPods()
	if err != nil {
		return nil, err
	}
	c, err := cluster.StartControlPlane(ctx, serveToPods)
	if err != nil {
		return c, err
	}
	in := func(name string) string { return filepath.Join(c.Dir, name) }
	err = errors.Join(os.Mkdir(in("volume"), 0o755), os.Mkdir(in("cni"), 0o755))
	for name, content := range nodeFiles {
		err = errors.Join(err, os.WriteFile(in(name), []byte(strings.ReplaceAll(content, "$DIR", c.Dir)), 0o600))
	}
	if err = errors.Join(err, startRuntime(ctx, c, images)); err != nil {
		return c, err
	}
	kubeconfig := "--kubeconfig=" + c.Kubeconfig
	for _, command := range [][]string{
		{
			"kube-controller-manager", "--leader-elect=false", "--secure-port=0", "--kube-api-qps=500", "--kube-api-burst=1000",
			"--flex-volume-plugin-dir=" + in("volume-plugins"),
		},
		{"kube-scheduler", "--leader-elect=false", "--secure-port=0"},
		{"kubelet", "--config=" + in("kubelet.yaml"), "--node-ip=" + nodeIP},
		{
			"kube-proxy", "--proxy-mode=nftables", "--conntrack-max-per-core=0", "--masquerade-all",
			"--conntrack-tcp-timeout-established=0", "--conntrack-tcp-timeout-close-wait=0",
		},
	} {
		if err := c.Run(ctx, "cluster", command[0], append(command[1:], kubeconfig)...); err != nil {
			return c, err
		}
	}
	if err := c.InstallCertManager(ctx); err != nil {
		return c, err
	}
	if _, err := c.Kubectl(ctx, "", "apply", "-f", in("volume.yaml")); err != nil {
		return c, err
	}
	_, err = c.Kubectl(ctx, "", "wait", "--for=create", "--for=condition=Ready", "--timeout=2m", "node/node")
	return c, err
}

// apiServerForPods gives the API server a certificate that is also valid at its Service.
func apiServerForPods() (func(*envtest.APIServer), error) {
	dir, dirErr := os.MkdirTemp("", "certificates-")
	chain, key, err := cert.GenerateSelfSignedCertKey("localhost", []net.IP{net.ParseIP("127.0.0.1"), net.ParseIP("10.96.0.1")}, nil)
	if err = errors.Join(err, dirErr); err != nil {
		return nil, err
	}
	for name, content := range map[string][]byte{"apiserver.crt": chain, "apiserver.key": key, "sa-signer.crt": chain, "sa-signer.key": key} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return func(server *envtest.APIServer) {
		server.CertDir, server.CA = dir, chain
		server.Configure().Set("bind-address", "0.0.0.0").Set("advertise-address", nodeIP).
			Set("kubelet-preferred-address-types", "InternalIP").Disable("disable-admission-plugins")
	}, err
}

func startRuntime(ctx context.Context, c *cluster.Cluster, images string) error {
	ctr, err := process.Tool(ctx, "node", "ctr")
	if err != nil {
		return err
	}
	// containerd looks for its shim there.
	if err := os.Setenv("PATH", filepath.Dir(ctr)+":"+os.Getenv("PATH")); err != nil {
		return err
	}
	if err := c.Run(ctx, "node", "containerd", "--config="+filepath.Join(c.Dir, "containerd.toml")); err != nil {
		return err
	}
	if err := process.Until(ctx, cluster.Patience, func() error { _, err := os.Stat("/run/containerd/containerd.sock"); return err }); err != nil {
		return err
	}
	for _, args := range [][]string{
		{"import", "--local", filepath.Join(images, "pause.tar")},
		{"import", "--local", filepath.Join(images, "xmppgrid.tar")},
		{"tag", *repository + ":" + *tag, *repository + ":" + *nextTag},
	} {
		if _, err := process.Output(ctx, ctr, append([]string{"--namespace=k8s.io", "images"}, args...)...); err != nil {
			return err
		}
	}
	return nil
}

// printNodeLogs prints how the log of each program and each container ends.
func printNodeLogs(c *cluster.Cluster) {
	for _, pattern := range []string{filepath.Join(c.Dir, "kube*.log"), filepath.Join(c.Dir, "c*.log"), "/var/log/containers/*.log"} {
		logs, _ := filepath.Glob(pattern)
		for _, log := range logs {
			fmt.Printf("\n--- %s\n%s\n", filepath.Base(log), (&process.Process{Log: log}).Tail())
		}
	}
}
