apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data
  labels:
    app: shop
spec:
  storageClassName: cardd
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      # Raise this to grow the volume and its file system while the pod runs.
      storage: 10Gi
---
apiVersion: v1
kind: Pod
metadata:
  name: writer
spec:
  containers:
    - name: writer
      image: docker.io/library/busybox:1.37
      command: [sh, -c, "while date >>/data/log; do sleep 5; done"]
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: data}
