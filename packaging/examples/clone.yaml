apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-clone
spec:
  storageClassName: cardd
  accessModes: [ReadWriteOnce]
  dataSource:
    kind: PersistentVolumeClaim
    name: data
  resources:
    requests:
      storage: 10Gi
