{{/* Names are fixed, like the driver's own: a cluster can have only one release. */}}
{{- define "cardd.labels" -}}
app.kubernetes.io/name: cardd-csi
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{- define "cardd.selector" -}}
app.kubernetes.io/name: cardd-csi
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "cardd.image" -}}
image: {{ printf "%s:%s" .Values.image.repository .Values.image.tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
{{- end }}

{{/* Takes the root, and the values of the controller or the node. */}}
{{- define "cardd.pod" -}}
{{- $root := first . }}
{{- $part := last . -}}
enableServiceLinks: false
{{- range $key := list "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $part $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "cardd.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes the root, and a key of .Values.sidecars. It ends inside volumeMounts, for the caller to add to. */}}
{{- define "cardd.sidecar" -}}
{{- $sidecars := (first .).Values.sidecars -}}
- name: {{ last . | kebabcase }}
  image: {{ last . | get $sidecars | quote }}
  resources: {{ $sidecars.resources | default dict | toJson }}
  {{- include "cardd.confined" . | nindent 2 }}
  volumeMounts:
    - {name: socket, mountPath: /csi}
{{- end }}

{{/* By default a sidecar backs off to five minutes, which a pod would wait out after cardd is back. */}}
{{- define "cardd.controllerArgs" -}}
- --csi-address=/csi/csi.sock
- --leader-election
- --timeout={{ int .timeoutSeconds }}s
- --retry-interval-max=30s
- --kube-api-qps={{ int .kubeAPIRate }}
- --kube-api-burst={{ mul 2 .kubeAPIRate }}
{{- end }}

{{- define "cardd.patience" -}}
initialDelaySeconds: 10
periodSeconds: 10
timeoutSeconds: 8
failureThreshold: 6
{{- end }}
