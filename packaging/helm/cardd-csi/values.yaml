image:
  # Both are required. No image is published: build packaging/Containerfile and push it.
  # repository: registry.example.com/cardd-csi
  # tag: "1.0.0"
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []

cardd:
  # Required: the API of each of cardd's nodes.
  # api: [https://10.0.0.1:9260, https://10.0.0.2:9260, https://10.0.0.3:9260]
  # A Secret whose key `token` has an operator's token. Only the controller gets it.
  tokenSecret: cardd-token
  # A Secret whose key `key` has what `cardd keygen` prints. Every host gets it.
  chapKeySecret: cardd-chap-key
  # A ConfigMap whose key `ca.crt` has the certificates to trust, in place of the public ones.
  caConfigMap: ""

# text or json.
logFormat: text

snapshots:
  # Needs the snapshot CRDs and the snapshot controller, which this chart does not install.
  enabled: false
  # Needs the group snapshot CRDs too, at version v1.
  groups: false

# Each has a name, and may have the rest:
#   - name: cardd
#     default: true
#     reclaimPolicy: Delete
#     volumeBindingMode: Immediate
#     mountOptions: [noatime]
#     parameters: {iops: "3000"}
storageClasses: []

controller:
  # With one, nobody fences the host that it dies with until Kubernetes has replaced it.
  replicas: 2
  # For one call to the driver. Fencing a dead host can take 30 s.
  timeoutSeconds: 120
  # Calls that each sidecar makes at once.
  workers: 100
  # Requests a second from each sidecar to Kubernetes. Bursts may be twice that.
  kubeAPIRate: 100
  priorityClassName: system-cluster-critical
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  resources:
    requests: {cpu: 10m, memory: 64Mi}

node:
  kubeletDir: /var/lib/kubelet
  # Where multipathd runs, add /etc/multipath/conf.d/cardd.conf if it is absent.
  configureMultipath: true
  # A free port on each host's 127.0.0.1.
  healthPort: 9269
  priorityClassName: system-node-critical
  nodeSelector: {kubernetes.io/os: linux}
  tolerations:
    - operator: Exists
  # e2fsck runs in this container, and a memory limit can kill it on a large volume.
  resources:
    requests: {cpu: 10m, memory: 64Mi}

sidecars:
  provisioner: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  attacher: registry.k8s.io/sig-storage/csi-attacher:v4.13.1
  resizer: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  snapshotter: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.0
  registrar: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.1
  livenessProbe: registry.k8s.io/sig-storage/livenessprobe:v2.20.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}
