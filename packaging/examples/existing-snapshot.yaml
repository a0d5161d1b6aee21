# A snapshot or a backup that cardd has already. Restore it as in restore.yaml.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotContent
metadata:
  name: db-nightly
spec:
  driver: csi.cardd.io
  deletionPolicy: Retain
  sourceVolumeMode: Filesystem
  source:
    # VOLUME@SNAPSHOT
    snapshotHandle: db@nightly
  volumeSnapshotRef: {namespace: default, name: db-nightly}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: db-nightly
  namespace: default
spec:
  source:
    volumeSnapshotContentName: db-nightly
