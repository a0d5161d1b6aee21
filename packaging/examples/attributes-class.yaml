# Changes a volume's limits while it is in use. Needs Kubernetes 1.34.
#   kubectl patch pvc data -p '{"spec": {"volumeAttributesClassName": "fast"}}'
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata:
  name: fast
driverName: csi.cardd.io
parameters:
  iops: "50000"
  bandwidth: 1GiB
