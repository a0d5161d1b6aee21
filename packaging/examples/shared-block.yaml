# A raw device that several hosts have at once, as live migration needs. Its users must coordinate their writes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: disk
spec:
  storageClassName: cardd
  accessModes: [ReadWriteMany]
  volumeMode: Block
  resources:
    requests:
      storage: 10Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: disk-users
spec:
  replicas: 2
  selector:
    matchLabels: {app: disk-users}
  template:
    metadata:
      labels: {app: disk-users}
    spec:
      containers:
        - name: user
          image: docker.io/library/busybox:1.37
          command: [sh, -c, "blockdev --getsize64 /dev/xvda && sleep 86400"]
          volumeDevices:
            - {name: disk, devicePath: /dev/xvda}
      volumes:
        - name: disk
          persistentVolumeClaim: {claimName: disk}
