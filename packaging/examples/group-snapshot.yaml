# Snapshots of every claim with a label, at one instant. Needs the chart's snapshots.groups.
apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshotClass
metadata:
  name: cardd
driver: csi.cardd.io
deletionPolicy: Delete
---
apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshot
metadata:
  name: shop-monday
spec:
  volumeGroupSnapshotClassName: cardd
  source:
    selector:
      matchLabels: {app: shop}
