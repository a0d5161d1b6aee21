# The class of the other examples. Every parameter is optional, and each value is a string.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: cardd
provisioner: csi.cardd.io
allowVolumeExpansion: true
reclaimPolicy: Delete
mountOptions: [noatime]
parameters:
  csi.storage.k8s.io/fstype: ext4
  iops: "20000"
  bandwidth: 500MiB
  labels: env=prod
