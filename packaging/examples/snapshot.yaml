apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: data-monday
spec:
  volumeSnapshotClassName: cardd
  source:
    persistentVolumeClaimName: data
