# A volume that cardd has already. The driver sees it only if it has the labels of the driver's token.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: db
spec:
  storageClassName: ""
  accessModes: [ReadWriteOnce]
  capacity:
    storage: 100Gi
  persistentVolumeReclaimPolicy: Retain
  claimRef: {namespace: default, name: db}
  csi:
    driver: csi.cardd.io
    # Its name in `cardd volume list`.
    volumeHandle: db
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: db
  namespace: default
spec:
  storageClassName: ""
  volumeName: db
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 100Gi
