# Twice the size of the snapshot. The file system grows when it is first mounted.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-restored
spec:
  storageClassName: cardd
  accessModes: [ReadWriteOnce]
  dataSource:
    apiGroup: snapshot.storage.k8s.io
    kind: VolumeSnapshot
    name: data-monday
  resources:
    requests:
      storage: 20Gi
