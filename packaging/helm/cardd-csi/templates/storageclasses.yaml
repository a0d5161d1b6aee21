{{- range .Values.storageClasses }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote .name }}
  labels:
    {{- include "cardd.labels" $ | nindent 4 }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.cardd.io
allowVolumeExpansion: true
reclaimPolicy: {{ .reclaimPolicy | default "Delete" | quote }}
volumeBindingMode: {{ .volumeBindingMode | default "Immediate" | quote }}
{{- with .mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
{{- with .parameters }}
parameters: {{ toJson . }}
{{- end }}
{{- end }}
