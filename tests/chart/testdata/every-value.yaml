# Much of this text would turn into something else in a template that did not quote it.
image:
  repository: registry.example.com/cardd-csi
  tag: "1.10"
  pullPolicy: Always
  pullSecrets: ["1", "null"]
cardd:
  api: ["https://[fd00::1]:9260"]
  tokenSecret: "2"
  chapKeySecret: "no"
  caConfigMap: "1e3"
logFormat: json
snapshots: {enabled: true, groups: true}
storageClasses:
  - name: plain
  - name: "007"
    default: true
    reclaimPolicy: Retain
    volumeBindingMode: WaitForFirstConsumer
    mountOptions: [noatime, "context=\"a:b, c\""]
    parameters:
      iops: "1000000"
      encrypted: "false"
      tagSpecification_1: "a={{ .PVCName }}"
      labels: "b=\"on\": #<é>\nc"
controller:
  replicas: 1
  timeoutSeconds: 300
  workers: 10
  kubeAPIRate: 1000000
  priorityClassName: ""
  nodeSelector: {storage: "yes"}
  tolerations: [{key: storage, operator: Equal, value: "true", effect: NoExecute, tolerationSeconds: 30}]
  resources: {limits: {cpu: 1, memory: 1Gi}}
node:
  kubeletDir: "/srv/k8s: #1/"
  configureMultipath: false
  healthPort: 19269
  priorityClassName: "0"
  nodeSelector: {iscsi: "on"}
  tolerations: []
  resources: null
sidecars:
  provisioner: mirror.example.com/provisioner:1
  attacher: mirror.example.com/attacher:1
  resizer: mirror.example.com/resizer:1
  snapshotter: mirror.example.com/snapshotter:1
  registrar: mirror.example.com/registrar:1
  livenessProbe: mirror.example.com/liveness:1
  resources: {limits: {memory: 256Mi}}
