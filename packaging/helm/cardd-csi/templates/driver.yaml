apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.cardd.io
  labels:
    {{- include "cardd.labels" . | nindent 4 }}
spec:
  attachRequired: true
  podInfoOnMount: false
  # The default ignores a pod's fsGroup unless the class names a file system.
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
