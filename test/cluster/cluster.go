// Package cluster runs a real Kubernetes control plane and cert-manager on
// loopback, as any user and without containers, with the operator under its own
// RBAC. Only the kubelet is a stand-in: it runs each pod as a process.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/xmppgrid/xmppgrid/controllers"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// OperatorNamespace is where config/rbac puts the operator, and OperatorUser who it is there.
const (
	OperatorNamespace = "xmppgrid-system"
	OperatorUser      = "system:serviceaccount:" + OperatorNamespace + ":xmppgrid-operator"
)

// Cluster is a cluster, seen as its administrator.
type Cluster struct {
	client.WithWatch
	Config     *rest.Config
	Kubeconfig string
	// KubectlPath is the kubectl program, and Bin the folder of the product's programs.
	KubectlPath, Bin string
	// Dir holds the logs.
	Dir string

	Kubelet  *Kubelet
	Operator *process.Process

	environment *envtest.Environment
	processes   []*process.Process
}

// Connect returns the cluster of a kubeconfig file.
func Connect(ctx context.Context, kubeconfig string) (c *Cluster, err error) {
	c = new(Cluster)
	return c, c.connect(ctx, kubeconfig)
}

func (c *Cluster) connect(ctx context.Context, kubeconfig string) (err error) {
	log.SetLogger(logr.Discard())
	if c.KubectlPath, err = process.Tool(ctx, "cluster", "kubectl"); err != nil {
		return err
	}
	if c.Config, err = clientcmd.BuildConfigFromFlags("", kubeconfig); err != nil {
		return err
	}
	types, err := controllers.Scheme()
	if err = errors.Join(err, scheme.AddToScheme(types)); err != nil {
		return err
	}
	c.Kubeconfig, c.Config.QPS = kubeconfig, -1
	c.WithWatch, err = client.NewWithWatch(c.Config, client.Options{Scheme: types})
	return err
}

// Start starts a cluster with cert-manager and the operator. Call Stop even if it fails.
func Start(ctx context.Context) (*Cluster, error) {
	c, err := StartControlPlane(ctx, nil)
	if err == nil { // first, as the garbage collector takes up to 30 s to find new kinds
		err = c.InstallCertManager(ctx)
	}
	if err == nil {
		err = c.startRest(ctx)
	}
	if err == nil {
		err = c.StartOperator()
	}
	return c, err
}

// StartWithoutCertManager starts a cluster with the operator's CRDs and RBAC, but
// not yet the operator. Call Stop even if it fails.
func StartWithoutCertManager(ctx context.Context) (*Cluster, error) {
	c, err := StartControlPlane(ctx, nil)
	if err == nil {
		err = c.startRest(ctx)
	}
	return c, err
}

func (c *Cluster) startRest(ctx context.Context) (err error) {
	if c.Bin, err = process.Product(ctx, "operator", "broker", "gridctl"); err != nil {
		return err
	}
	// The node is not real, so the controllers that would look after it stay off.
	if err := c.Run(ctx, "cluster", "kube-controller-manager", "--kubeconfig="+c.Kubeconfig, "--leader-elect=false", "--secure-port=0",
		"--kube-api-qps=500", "--kube-api-burst=1000",
		"--controllers=namespace,garbagecollector,statefulset,pvc-protection,disruption,clusterrole-aggregation"); err != nil {
		return err
	}
	c.Kubelet, err = startKubelet(c)
	if err == nil {
		_, err = c.Kubectl(ctx, "", "create", "namespace", OperatorNamespace)
	}
	if err == nil {
		_, err = c.Kubectl(ctx, "", "apply", "-f", "config/rbac/role.yaml", "-f", "config/rbac/operator.yaml")
	}
	return err
}

// StartControlPlane starts etcd and the API server. configure, if set, can change
// the latter's flags; otherwise the operator's CRDs are installed. Call Stop even if it fails.
func StartControlPlane(ctx context.Context, configure func(*envtest.APIServer)) (*Cluster, error) {
	log.SetLogger(logr.Discard())
	c := new(Cluster)
	etcd, etcdErr := process.Tool(ctx, "cluster", "etcd")
	apiServer, apiErr := process.Tool(ctx, "cluster", "kube-apiserver")
	kubectl, kubectlErr := process.Tool(ctx, "cluster", "kubectl")
	var dirErr error
	c.Dir, dirErr = os.MkdirTemp("", "xmppgrid-cluster-")
	if err := errors.Join(etcdErr, apiErr, kubectlErr, dirErr); err != nil {
		return c, err
	}
	environment := &envtest.Environment{
		ControlPlane:             envtest.ControlPlane{Etcd: &envtest.Etcd{Path: etcd}, APIServer: &envtest.APIServer{Path: apiServer}, KubectlPath: kubectl},
		ControlPlaneStartTimeout: 2 * time.Minute, ControlPlaneStopTimeout: 30 * time.Second, UseExistingCluster: new(false),
	}
	environment.ControlPlane.APIServer.Configure().Set("enable-admission-plugins", "OwnerReferencesPermissionEnforcement").
		Set("bind-address", "127.0.0.1").Set("service-cluster-ip-range", "10.96.0.0/16").Set("shutdown-watch-termination-grace-period", "1s")
	if err := c.logRequests(environment.ControlPlane.APIServer); err != nil {
		return c, err
	}
	if configure != nil {
		configure(environment.ControlPlane.APIServer)
	} else {
		environment.CRDDirectoryPaths = []string{filepath.Join(process.Root(), "config", "crd", "bases")}
	}
	c.environment = environment
	if _, err := environment.Start(); err != nil {
		return c, err
	}
	kubeconfig, err := c.AddUser("admin", "system:masters")
	if err != nil {
		return c, err
	}
	return c, c.connect(ctx, kubeconfig)
}

// AddUser returns the path of a kubeconfig file for a new user.
func (c *Cluster) AddUser(name string, groups ...string) (string, error) {
	user, err := c.environment.AddUser(envtest.User{Name: name, Groups: groups}, nil)
	if err != nil {
		return "", err
	}
	content, err := user.KubeConfig()
	if err != nil {
		return "", err
	}
	path := filepath.Join(c.Dir, name[strings.LastIndex(name, ":")+1:]+".kubeconfig")
	return path, os.WriteFile(path, content, 0o600)
}

// Run starts a program of a module under hack/, to run until Stop.
func (c *Cluster) Run(ctx context.Context, module, name string, args ...string) error {
	program, err := process.Tool(ctx, module, name)
	if err != nil {
		return err
	}
	p, err := process.Start(filepath.Join(c.Dir, name+".log"), []string{"KUBECONFIG=" + c.Kubeconfig}, program, args...)
	if err == nil {
		c.processes = append(c.processes, p)
	}
	return err
}

// InstallCertManager adds cert-manager's CRDs, and starts its controllers.
func (c *Cluster) InstallCertManager(ctx context.Context) error {
	module, err := process.Output(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/cert-manager/cert-manager")
	if err != nil {
		return err
	}
	if _, err := envtest.InstallCRDs(c.Config, envtest.CRDInstallOptions{Paths: []string{filepath.Join(module, "deploy", "crds")}, MaxTime: time.Minute}); err != nil {
		return err
	}
	if _, err := c.Kubectl(ctx, "", "create", "namespace", "cert-manager"); err != nil {
		return err
	}
	return c.Run(ctx, "cluster", "cert-manager")
}

// StartOperator starts the operator as its service account.
func (c *Cluster) StartOperator(flags ...string) error {
	kubeconfig, err := c.AddUser(OperatorUser)
	if err != nil {
		return err
	}
	c.Operator, err = process.Start(filepath.Join(c.Dir, "operator.log"), nil, filepath.Join(c.Bin, "operator"), append([]string{
		"--kubeconfig=" + kubeconfig, "--namespace=" + OperatorNamespace, "--broker-image=xmppgrid:test", "--health-address=0", "--metrics-address=0",
	}, flags...)...)
	return err
}

// Kubectl runs kubectl in the repository's folder, and returns what it prints.
func (c *Cluster) Kubectl(ctx context.Context, stdin string, args ...string) (string, error) {
	if c.Dir != "" {
		args = append([]string{"--cache-dir", filepath.Join(c.Dir, "kubectl")}, args...)
	}
	cmd := exec.CommandContext(ctx, c.KubectlPath, append([]string{"--kubeconfig", c.Kubeconfig}, args...)...)
	cmd.Dir, cmd.Stdin = process.Root(), strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("kubectl: %w: %s", err, output)
	}
	return string(output), err
}

// Stop ends all that was started, and removes its files.
func (c *Cluster) Stop() error {
	if c.Operator != nil {
		c.Operator.Stop()
	}
	if c.Kubelet != nil {
		c.Kubelet.stop()
	}
	for _, p := range slices.Backward(c.processes) {
		p.Stop()
	}
	var err error
	if c.environment != nil {
		err = c.environment.Stop()
	}
	return errors.Join(err, os.RemoveAll(c.Dir))
}
