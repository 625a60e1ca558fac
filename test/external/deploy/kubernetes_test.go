package deploy_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// secret is the Secret that docs/deployment.md has its reader make.
var secret = map[string]string{
	"nats-password": "pnats", "route-password": "proute", "http-token": "ptoken", "operator-token": "poperator",
	"bank-a-dsn": "postgres://postgres@database:5432/bank_a", "bank-b-dsn": "postgres://postgres@database:5432/bank_b",
}

// pods is what a StatefulSet and a Deployment have in common.
type pods struct {
	name, service string
	replicas      int32
	selector      *meta.LabelSelector
	template      core.PodTemplateSpec
}

type manifests struct {
	sets     []pods
	configs  map[string]map[string]string
	services map[string]core.ServiceSpec
	budgets  []policy.PodDisruptionBudgetSpec
}

func strictly[T any](t *testing.T, document string) (object T) {
	Succeeds(t, yaml.UnmarshalStrict([]byte(document), &object))
	return object
}

func loadManifests(t *testing.T) manifests {
	m := manifests{configs: map[string]map[string]string{}, services: map[string]core.ServiceSpec{}}
	for _, path := range must(filepath.Glob("deploy/kubernetes/*")) {
		for document := range strings.SplitSeq(read(path), "\n---\n") {
			var head meta.PartialObjectMetadata
			Succeeds(t, yaml.Unmarshal([]byte(document), &head))
			switch kind := head.APIVersion + " " + head.Kind; kind {
			case "v1 ConfigMap":
				m.configs[head.Name] = strictly[core.ConfigMap](t, document).Data
			case "v1 Service":
				m.services[head.Name] = strictly[core.Service](t, document).Spec
			case "policy/v1 PodDisruptionBudget":
				m.budgets = append(m.budgets, strictly[policy.PodDisruptionBudget](t, document).Spec)
			case "apps/v1 StatefulSet":
				spec := strictly[apps.StatefulSet](t, document).Spec
				m.sets = append(m.sets, pods{head.Name, spec.ServiceName, *spec.Replicas, spec.Selector, spec.Template})
			case "apps/v1 Deployment":
				spec := strictly[apps.Deployment](t, document).Spec
				m.sets = append(m.sets, pods{head.Name, "", *spec.Replicas, spec.Selector, spec.Template})
			default:
				t.Fatalf("%s has a %s", path, kind)
			}
		}
	}
	return m
}

func TestKubernetesObjectsSelectTheirPodsAndSpareAllButOne(t *testing.T) {
	m := loadManifests(t)
	Equal(t, "workloads", len(m.sets), 4)
	for _, set := range m.sets {
		labels := set.template.Labels
		Equal(t, set.name+" selects its pods", maps.Equal(set.selector.MatchLabels, labels), true)
		Equal(t, set.name+" has a budget", set.replicas > 1 && slices.ContainsFunc(m.budgets, func(b policy.PodDisruptionBudgetSpec) bool {
			return maps.Equal(b.Selector.MatchLabels, labels) && b.MaxUnavailable.IntValue() == 1
		}), true)
		if set.service != "" {
			service := m.services[set.service]
			Equal(t, set.name+" has its Service", maps.Equal(service.Selector, labels), true)
			Equal(t, "the Service's port", portOf(set.template.Spec.Containers[0], service.Ports[0].TargetPort), service.Ports[0].Port)
		}
	}
	for key := range secret {
		Equal(t, "the docs make "+key, strings.Contains(read("docs/deployment.md"), "--from-literal="+key+"="), true)
	}
}

func TestKubernetesCommitsATransfer(t *testing.T) {
	t.Parallel()
	m, s := loadManifests(t), newSite(t)
	s.startPostgres("database:5432", "deploy/bank/databases.sql", "--max_prepared_transactions=100")
	for _, set := range m.sets {
		for i := range set.replicas {
			s.start(m.pod(t, set, fmt.Sprint(set.name, "-", i)))
		}
	}
	s.transfers("syncpoint-coordinator-1.syncpoint", "http://syncpoint.payments.svc:8080", secret["http-token"])
	s.syncsEveryWrite("syncpoint-nats-0.syncpoint-nats")
	s.stop()
}

func portOf(container core.Container, name intstr.IntOrString) int32 {
	named := slices.IndexFunc(container.Ports, func(port core.ContainerPort) bool { return port.Name == name.StrVal })
	return container.Ports[named].ContainerPort
}

// pod does what a kubelet does with a template.
func (m manifests) pod(t *testing.T, set pods, name string) workload {
	spec := set.template.Spec
	container := spec.Containers[0]
	w := workload{
		host:    strings.TrimSuffix(name+"."+set.service, "."),
		command: slices.Concat(container.Command, container.Args),
		files:   map[string]string{},
	}
	var references []string
	for _, variable := range container.Env {
		value := strings.NewReplacer(references...).Replace(variable.Value)
		if from := variable.ValueFrom; from != nil && from.SecretKeyRef != nil {
			value = secret[from.SecretKeyRef.Key]
		} else if from != nil {
			value = map[string]string{"metadata.name": name, "metadata.namespace": "payments"}[from.FieldRef.FieldPath]
		}
		Equal(t, variable.Name+" has a value", value != "", true)
		references, w.env = append(references, "$("+variable.Name+")", value), append(w.env, variable.Name+"="+value)
	}
	for _, mount := range container.VolumeMounts {
		at := slices.IndexFunc(spec.Volumes, func(volume core.Volume) bool { return volume.Name == mount.Name })
		if at < 0 {
			w.folders = append(w.folders, mount.MountPath)
			continue
		}
		for file, content := range m.configs[spec.Volumes[at].ConfigMap.Name] {
			w.files[mount.MountPath+"/"+file] = content
		}
	}
	Equal(t, name+" has both probes", container.LivenessProbe != nil && container.ReadinessProbe != nil, true)
	for _, probe := range []*core.Probe{container.StartupProbe, container.LivenessProbe, container.ReadinessProbe} {
		if probe != nil {
			// A kubelet has the pod's address as the Host header. The request itself goes to loopback.
			w.probes = append(w.probes, fmt.Sprint("http://192.0.2.1:", portOf(container, probe.HTTPGet.Port), probe.HTTPGet.Path))
		}
	}
	return w
}
