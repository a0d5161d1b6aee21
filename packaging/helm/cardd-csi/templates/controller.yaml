{{- $controller := .Values.controller }}
{{- if and .Values.snapshots.groups (not .Values.snapshots.enabled) }}
{{- fail "snapshots.groups needs snapshots.enabled; set both" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cardd-csi-controller
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cardd.labels" . | nindent 4 }}
spec:
  replicas: {{ int $controller.replicas }}
  selector:
    matchLabels:
      {{- include "cardd.selector" "controller" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "cardd.selector" "controller" | nindent 8 }}
    spec:
      serviceAccountName: cardd-csi-controller
      {{- include "cardd.pod" (list . $controller) | nindent 6 }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "cardd.selector" "controller" | nindent 20 }}
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
      containers:
        - name: driver
          {{- include "cardd.image" . | nindent 10 }}
          args:
            - --endpoint=unix:///csi/csi.sock
            - {{ join "," .Values.cardd.api | print "--api=" | quote }}
            - --token-file=/etc/cardd/token/token
            - --chap-key-file=/etc/cardd/chap/key
            {{- if .Values.cardd.caConfigMap }}
            - --ca-file=/etc/cardd/ca/ca.crt
            {{- end }}
            - {{ print "--log-format=" .Values.logFormat | quote }}
          resources: {{ $controller.resources | default dict | toJson }}
          {{- include "cardd.confined" . | nindent 10 }}
          terminationMessagePolicy: FallbackToLogsOnError
          livenessProbe:
            httpGet: {path: /healthz, port: 9808}
            {{- include "cardd.patience" . | nindent 12 }}
          # A subPath would hide a Secret's new content from the driver.
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: token, mountPath: /etc/cardd/token, readOnly: true}
            - {name: chap, mountPath: /etc/cardd/chap, readOnly: true}
            {{- if .Values.cardd.caConfigMap }}
            - {name: ca, mountPath: /etc/cardd/ca, readOnly: true}
            {{- end }}
        {{- include "cardd.sidecar" (list . "provisioner") | nindent 8 }}
          args:
            {{- include "cardd.controllerArgs" $controller | nindent 12 }}
            - --worker-threads={{ int $controller.workers }}
            - --extra-create-metadata
        {{- include "cardd.sidecar" (list . "attacher") | nindent 8 }}
          args:
            {{- include "cardd.controllerArgs" $controller | nindent 12 }}
            - --worker-threads={{ int $controller.workers }}
        {{- include "cardd.sidecar" (list . "resizer") | nindent 8 }}
          args:
            {{- include "cardd.controllerArgs" $controller | nindent 12 }}
            - --workers={{ int $controller.workers }}
            # Volumes grow while in use, so the resizer need not watch every pod.
            - --handle-volume-inuse-error=false
        {{- if .Values.snapshots.enabled }}
        {{- include "cardd.sidecar" (list . "snapshotter") | nindent 8 }}
          args:
            {{- include "cardd.controllerArgs" $controller | nindent 12 }}
            - --worker-threads={{ int $controller.workers }}
            - --feature-gates=CSIVolumeGroupSnapshot={{ .Values.snapshots.groups }}
        {{- end }}
        {{- include "cardd.sidecar" (list . "livenessProbe") | nindent 8 }}
          args:
            - --csi-address=/csi/csi.sock
            - --http-endpoint=:9808
            - --probe-timeout=5s
      volumes:
        - name: socket
          emptyDir: {}
        - name: token
          secret:
            secretName: {{ quote .Values.cardd.tokenSecret }}
            items: [{key: token, path: token}]
        - name: chap
          secret:
            secretName: {{ quote .Values.cardd.chapKeySecret }}
            items: [{key: key, path: key}]
        {{- with .Values.cardd.caConfigMap }}
        - name: ca
          configMap:
            name: {{ quote . }}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
