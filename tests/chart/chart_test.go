package chart

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	chart = root + "/packaging/helm/cardd-csi"
	least = "image.repository=registry.example.com:5000/cardd-csi,image.tag=v1,cardd.api={https://10.0.0.1:9260,https://10.0.0.2:9260}"
	// The release is in a namespace, and has a name, that YAML would take for a number and for true.
	namespace, release = "123", "true"
	accounts           = "system:serviceaccount:" + namespace + ":cardd-csi-"
)

func TestWrongValuesAreRefusedByName(t *testing.T) {
	t.Parallel()
	h := home(t.TempDir())
	for set, want := range map[string]string{
		"":                                        "'/image': missing properties 'repository', 'tag'",
		"image.repository=a,image.tag=b":          "'/cardd': missing property 'api'",
		least + ",snapshot.enabled=true":          "'snapshot' not allowed",
		least + ",node.kubeletdir=/k":             "'kubeletdir' not allowed",
		least + ",node.kubeletDir=k":              "'/node/kubeletDir'",
		least + ",image.repository=a:v1":          "'/image/repository'",
		least + ",cardd.api={10.0.0.1}":           "'/cardd/api/0'",
		least + ",cardd.chapKeySecret=":           "'/cardd/chapKeySecret'",
		least + ",snapshots.groups=true":          "snapshots.groups needs snapshots.enabled",
		least + ",controller.timeoutSeconds=10":   "'/controller/timeoutSeconds'",
		least + ",storageClasses[0].default=true": "missing property 'name'",
		least + ",storageClasses[0].name=a,storageClasses[0].parameters.iops=100": "'/storageClasses/0/parameters/iops': got number, want string",
	} {
		if _, err := output(h.command(t, "helm", "template", chart, "--set", set)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", set, err, want)
		}
	}
}

func TestAnAPIServerAccepts(t *testing.T) {
	t.Parallel()
	h := startAPIServer(t)
	h.run(t, "kubectl", "create", "namespace", namespace)
	h.run(t, "kubectl", "create", "serviceaccount", "default") // no controller manager makes it
	h.run(t, "kubectl", "label", "namespace", "default", "pod-security.kubernetes.io/warn=baseline")
	h.run(t, "kubectl", "create", "namespace", "restricted")
	h.run(t, "kubectl", "label", "namespace", "restricted", "pod-security.kubernetes.io/warn=restricted")

	t.Run("the least values", func(t *testing.T) {
		controller, node := h.install(t, "--set", least)
		controller.has(t, "driver", "provisioner", "attacher", "resizer", "liveness-probe")
		node.has(t, "configure-multipath", "driver", "registrar", "liveness-probe")
		controller.passes(t, "driver", "--api=https://10.0.0.1:9260,https://10.0.0.2:9260")
		controller.passes(t, "provisioner", "--extra-create-metadata", "--leader-election", "--timeout=120s", "--kube-api-burst=200")
		h.checkRights(t, volumeRights)
	})
	t.Run("snapshots", func(t *testing.T) {
		controller, _ := h.install(t, "--set", least+",snapshots.enabled=true")
		controller.passes(t, "snapshotter", "--feature-gates=CSIVolumeGroupSnapshot=false")
		h.checkRights(t, volumeRights, snapshotRights)
	})
	t.Run("every value", func(t *testing.T) {
		controller, node := h.install(t, "--values", "testdata/every-value.yaml")
		controller.passes(t, "driver", "--ca-file=/etc/cardd/ca/ca.crt", "--log-format=json")
		controller.passes(t, "snapshotter", "--feature-gates=CSIVolumeGroupSnapshot=true", "--kube-api-qps=1000000")
		node.has(t, "driver", "registrar", "liveness-probe")
		node.passes(t, "registrar", "--kubelet-registration-path=/srv/k8s: #1/plugins/csi.cardd.io/csi.sock")
		h.checkRights(t, volumeRights, snapshotRights, groupRights)

		var class struct{ Parameters map[string]string }
		must(t, json.Unmarshal([]byte(h.run(t, "kubectl", "get", "storageclass", "007", "--output=json")), &class))
		want := map[string]string{"iops": "1000000", "encrypted": "false", "tagSpecification_1": "a={{ .PVCName }}", "labels": "b=\"on\": #<é>\nc"}
		if !maps.Equal(class.Parameters, want) {
			t.Errorf("the class has %q, want %q", class.Parameters, want)
		}
	})
	t.Run("the controller as a restricted pod", func(t *testing.T) {
		manifest := h.run(t, "helm", "template", chart, "--namespace=restricted", "--values=testdata/every-value.yaml", "--show-only=templates/controller.yaml")
		h.apply(t, h.write(t, "controller.yaml", manifest))
	})
	t.Run("an uninstall", func(t *testing.T) {
		h.run(t, "helm", "uninstall", release, "--namespace", namespace)
		const kinds = "csidrivers,storageclasses,clusterroles,clusterrolebindings,daemonsets,deployments"
		if left := h.run(t, "kubectl", "get", kinds, "--namespace", namespace, "--selector=app.kubernetes.io/name=cardd-csi", "--output=name"); left != "" {
			t.Errorf("it left %s", left)
		}
	})
	t.Run("the examples", func(t *testing.T) {
		h.addSnapshotCRDs(t)
		h.apply(t, root+"/packaging/examples")
	})
}

func (h home) apply(t *testing.T, path string, flags ...string) {
	t.Helper()
	h.run(t, "kubectl", append([]string{"apply", "--server-side", "--validate=strict", "--warnings-as-errors", "--filename", path}, flags...)...)
}

// install lints the chart, installs or upgrades it, and returns its pods as the server has them.
func (h home) install(t *testing.T, values ...string) (controller, node pod) {
	h.run(t, "helm", append([]string{"lint", "--strict", chart}, values...)...)
	h.run(t, "helm", append([]string{"upgrade", "--install", release, chart, "--namespace", namespace}, values...)...)
	// Helm only warns of some faults.
	manifest := h.write(t, "manifest.yaml", h.run(t, "helm", "get", "manifest", release, "--namespace", namespace))
	h.apply(t, manifest, "--dry-run=server", "--field-manager=helm")

	var list struct {
		Items []struct {
			Spec struct{ Template struct{ Spec pod } }
		}
	}
	said := h.run(t, "kubectl", "get", "deployment/cardd-csi-controller", "daemonset/cardd-csi-node", "--namespace", namespace, "--output=json")
	must(t, json.Unmarshal([]byte(said), &list))
	controller, node = list.Items[0].Spec.Template.Spec, list.Items[1].Spec.Template.Spec
	controller.checkFiles(t)
	node.checkFiles(t)
	if got, want := node.secrets(), controller.secrets(); len(got) != 1 || got["chap"] == "" || got["chap"] != want["chap"] {
		t.Errorf("the node has the Secrets %v, want only the CHAP key of %v", got, want)
	}
	if !node.HostPID || !node.HostNetwork || node.AutomountServiceAccountToken == nil || *node.AutomountServiceAccountToken {
		t.Errorf("the node's pod needs the host's processes and network, and no token: %+v", node)
	}
	return controller, node
}

type pod struct {
	HostPID, HostNetwork         bool
	AutomountServiceAccountToken *bool
	InitContainers, Containers   []struct {
		Name         string
		Args         []string
		VolumeMounts []struct{ Name, MountPath string }
	}
	Volumes []struct {
		Name              string
		Secret, ConfigMap struct {
			SecretName string
			Items      []struct{ Path string }
		}
	}
}

func (p pod) has(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, c := range slices.Concat(p.InitContainers, p.Containers) {
		got = append(got, c.Name)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the containers are %v, want %v", got, want)
	}
}

func (p pod) passes(t *testing.T, container string, want ...string) {
	t.Helper()
	var got []string
	for _, c := range p.Containers {
		if c.Name == container {
			got = c.Args
		}
	}
	for _, arg := range want {
		if !slices.Contains(got, arg) {
			t.Errorf("%s has %q, without %q", container, got, arg)
		}
	}
}

func (p pod) secrets() map[string]string {
	byVolume := map[string]string{}
	for _, v := range p.Volumes {
		if v.Secret.SecretName != "" {
			byVolume[v.Name] = v.Secret.SecretName
		}
	}
	return byVolume
}

// checkFiles wants each container to be given just the files that its flags name.
func (p pod) checkFiles(t *testing.T) {
	for _, c := range p.Containers {
		var named, given []string
		for _, arg := range c.Args {
			if _, file, is := strings.Cut(arg, "-file="); is {
				named = append(named, file)
			}
		}
		for _, mount := range c.VolumeMounts {
			for _, v := range p.Volumes {
				for _, item := range slices.Concat(v.Secret.Items, v.ConfigMap.Items) {
					if v.Name == mount.Name {
						given = append(given, filepath.Join(mount.MountPath, item.Path))
					}
				}
			}
		}
		if !slices.Equal(named, given) {
			t.Errorf("%s reads %v, and is given %v", c.Name, named, given)
		}
	}
}
