package resources

import (
	"cmp"
	"maps"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

const (
	dataVolume  = "data"
	dataDir     = "/var/lib/xmppgrid"
	tlsDir      = "/etc/xmppgrid/tls"
	adminDir    = "/etc/xmppgrid/admin"
	postgresDir = "/etc/xmppgrid/postgres"
	dataFlag    = "--data-dir=" + dataDir
	// user is the one that the image runs as.
	user int64 = 65532
)

// ClaimName names the claim of a Grid's one broker.
func ClaimName(grid string) string { return dataVolume + "-" + Broker(grid) + "-0" }

// VolumeSize returns the size that a Grid's claim should have.
func VolumeSize(grid *v1alpha1.Grid) resource.Quantity {
	return *cmp.Or(grid.Spec.Storage.Volume.Size, new(resource.MustParse("10Gi")))
}

// StatefulSet returns a Grid's brokers. Nothing in it depends on a certificate or
// on the Policy, so changing those restarts no pod.
func StatefulSet(grid *v1alpha1.Grid, defaultImage string) *appsv1.StatefulSet {
	volume := grid.Spec.Storage.Volume
	claims := &appsv1.StatefulSetPersistentVolumeClaimRetentionPolicy{
		WhenDeleted: appsv1.RetainPersistentVolumeClaimRetentionPolicyType, WhenScaled: appsv1.RetainPersistentVolumeClaimRetentionPolicyType,
	}
	set := &appsv1.StatefulSet{ObjectMeta: gridMeta(grid, Broker(grid.Name)), Spec: appsv1.StatefulSetSpec{
		Replicas: new(max(1, grid.Spec.Replicas)), ServiceName: headless(grid.Name),
		Selector: &metav1.LabelSelector{MatchLabels: PodLabels(grid.Name)},
		// With ordered pods, one that cannot start would block the update that fixes it.
		PodManagementPolicy: appsv1.ParallelPodManagement,
		// The claim belongs to the Grid, if to anything: deleting the StatefulSet must not erase it.
		PersistentVolumeClaimRetentionPolicy: claims,
		Template: corev1.PodTemplateSpec{
			ObjectMeta: metav1.ObjectMeta{Labels: PodLabels(grid.Name), Annotations: maps.Clone(grid.Spec.Pod.Annotations)},
			Spec:       podSpec(grid, cmp.Or(grid.Spec.Image, defaultImage)),
		},
		VolumeClaimTemplates: []corev1.PersistentVolumeClaim{{
			ObjectMeta: metav1.ObjectMeta{Name: dataVolume, Labels: Labels(grid.Name)},
			Spec: corev1.PersistentVolumeClaimSpec{
				AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, StorageClassName: volume.StorageClassName,
				Resources: corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: VolumeSize(grid)}},
			},
		}},
	}}
	if database := grid.Spec.Storage.Postgres; database != nil {
		usePostgres(set, grid, database.SecretRef)
	}
	return set
}

// usePostgres swaps the volume for the database's URI, and prepares for several replicas.
func usePostgres(set *appsv1.StatefulSet, grid *v1alpha1.Grid, uri v1alpha1.SecretKeyReference) {
	pod := &set.Spec.Template.Spec
	broker := &pod.Containers[0]
	volume := secretVolume("postgres", string(uri.Name), uri.Key)
	volume.Secret.Items[0].Path = "uri"
	set.Spec.VolumeClaimTemplates, pod.Volumes = nil, append(pod.Volumes, volume)
	broker.VolumeMounts[0] = corev1.VolumeMount{Name: volume.Name, MountPath: postgresDir, ReadOnly: true}
	broker.Args = append(slices.DeleteFunc(broker.Args, func(arg string) bool { return arg == dataFlag }),
		"--postgres-uri-file="+postgresDir+"/uri", "--grid="+grid.Namespace+"/"+grid.Name)
	// The pause lets the Service drop the pod before its clients are told to reconnect.
	broker.Lifecycle = &corev1.Lifecycle{PreStop: &corev1.LifecycleHandler{Sleep: &corev1.SleepAction{Seconds: 2}}}
	pod.TopologySpreadConstraints = []corev1.TopologySpreadConstraint{{
		TopologyKey: corev1.LabelHostname, MaxSkew: 1, WhenUnsatisfiable: corev1.ScheduleAnyway, LabelSelector: set.Spec.Selector.DeepCopy(),
	}}
}

// podSpec meets the "restricted" Pod Security Standard.
func podSpec(grid *v1alpha1.Grid, image string) corev1.PodSpec {
	pod := grid.Spec.Pod.DeepCopy()
	spec := corev1.PodSpec{
		AutomountServiceAccountToken: new(false), EnableServiceLinks: new(false),
		NodeSelector: pod.NodeSelector, Tolerations: pod.Tolerations, PriorityClassName: string(pod.PriorityClassName),
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot: new(true), RunAsUser: new(user), RunAsGroup: new(user),
			FSGroup: new(user), FSGroupChangePolicy: new(corev1.FSGroupChangeOnRootMismatch),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Containers: []corev1.Container{container(grid, image, pod.Resources)},
		Volumes: []corev1.Volume{
			secretVolume("tls", ServerTLS(grid.Name), corev1.TLSCertKey, corev1.TLSPrivateKeyKey),
			secretVolume("admin", AdminTLS(grid.Name), corev1.TLSCertKey), // not its key
		},
	}
	for _, secret := range pod.ImagePullSecrets {
		spec.ImagePullSecrets = append(spec.ImagePullSecrets, corev1.LocalObjectReference{Name: string(secret.Name)})
	}
	return spec
}

func secretVolume(name, secret string, keys ...string) corev1.Volume {
	source := &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o440))}
	for _, key := range keys {
		source.Items = append(source.Items, corev1.KeyToPath{Key: key, Path: key})
	}
	return corev1.Volume{Name: name, VolumeSource: corev1.VolumeSource{Secret: source}}
}

func resourceList(given v1alpha1.ResourceList) corev1.ResourceList {
	list := corev1.ResourceList{}
	for name, amount := range map[corev1.ResourceName]*resource.Quantity{
		corev1.ResourceCPU: given.CPU, corev1.ResourceMemory: given.Memory, corev1.ResourceEphemeralStorage: given.EphemeralStorage,
	} {
		if amount != nil {
			list[name] = amount.DeepCopy()
		}
	}
	return list
}

func container(grid *v1alpha1.Grid, image string, given v1alpha1.Resources) corev1.Container {
	needs := corev1.ResourceRequirements{Requests: resourceList(given.Requests), Limits: resourceList(given.Limits)}
	if given == (v1alpha1.Resources{}) {
		needs.Requests = corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("100m"), corev1.ResourceMemory: resource.MustParse("128Mi")}
	}
	c := corev1.Container{
		Name: "broker", Image: image, Command: []string{"/broker"}, Resources: needs,
		Args: []string{
			"--domain=" + string(grid.Spec.Domain), "--grid-uid=" + string(grid.UID),
			dataFlag, "--tls-dir=" + tlsDir, "--admin-dir=" + adminDir,
		},
		VolumeMounts: []corev1.VolumeMount{
			{Name: dataVolume, MountPath: dataDir},
			{Name: "tls", MountPath: tlsDir, ReadOnly: true},
			{Name: "admin", MountPath: adminDir, ReadOnly: true},
		},
		StartupProbe: probe("/healthz", 1, 600), LivenessProbe: probe("/healthz", 10, 6), ReadinessProbe: probe("/readyz", 2, 2),
		TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
		SecurityContext: &corev1.SecurityContext{
			AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
			Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
		},
	}
	for _, p := range append(publicPorts(), port{"health", PortHealth}, port{"admin", PortAdmin}) {
		c.Ports = append(c.Ports, corev1.ContainerPort{Name: p.name, ContainerPort: p.number})
	}
	return c
}

func probe(path string, periodSeconds, failures int32) *corev1.Probe {
	return &corev1.Probe{
		ProbeHandler:  corev1.ProbeHandler{HTTPGet: &corev1.HTTPGetAction{Path: path, Port: intstr.FromInt32(PortHealth)}},
		PeriodSeconds: periodSeconds, FailureThreshold: failures, TimeoutSeconds: 2,
	}
}

// DisruptionBudget lets one broker go at a time, so it never blocks the drain of a single one.
func DisruptionBudget(grid *v1alpha1.Grid) *policyv1.PodDisruptionBudget {
	return &policyv1.PodDisruptionBudget{ObjectMeta: gridMeta(grid, Broker(grid.Name)), Spec: policyv1.PodDisruptionBudgetSpec{
		Selector:       &metav1.LabelSelector{MatchLabels: PodLabels(grid.Name)},
		MaxUnavailable: new(intstr.FromInt32(1)), UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
	}}
}
