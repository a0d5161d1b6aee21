# Snapshots need the chart's snapshots.enabled.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: cardd
driver: csi.cardd.io
deletionPolicy: Delete
---
# Each snapshot of this class is also backed up. cardd's config must name a store for backups.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: cardd-backup
driver: csi.cardd.io
deletionPolicy: Delete
parameters:
  backup: "true"
