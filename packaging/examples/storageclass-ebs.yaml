# A class for the EBS driver. Only the provisioner differs: it was ebs.csi.aws.com.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: gp3
provisioner: csi.cardd.io
allowVolumeExpansion: true
volumeBindingMode: WaitForFirstConsumer
parameters:
  csi.storage.k8s.io/fstype: xfs
  type: gp3
  iops: "6000"
  throughput: "250"
  tagSpecification_1: "owner={{ .PVCNamespace }}"
