{{- $node := .Values.node }}
{{- $kubelet := clean $node.kubeletDir }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cardd-csi-node
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cardd.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "cardd.selector" "node" | nindent 6 }}
  # Sessions and mounts are the host's, so I/O goes on while a pod is replaced.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%}
  template:
    metadata:
      labels:
        {{- include "cardd.selector" "node" | nindent 8 }}
    spec:
      serviceAccountName: cardd-csi-node
      automountServiceAccountToken: false
      {{- include "cardd.pod" (list . $node) | nindent 6 }}
      # The driver must reach a portal just as the host's iscsid does, with the host's resolver.
      hostNetwork: true
      dnsPolicy: Default
      # The host's iscsiadm and multipath run in the namespaces of its first process.
      hostPID: true
      {{- if $node.configureMultipath }}
      initContainers:
        - name: configure-multipath
          {{- include "cardd.image" . | nindent 10 }}
          command: [configure-multipath, /usr/share/cardd/multipath.conf]
          resources: {{ $node.resources | default dict | toJson }}
          securityContext: {privileged: true}
          terminationMessagePolicy: FallbackToLogsOnError
      {{- end }}
      containers:
        - name: driver
          {{- include "cardd.image" . | nindent 10 }}
          args:
            - --endpoint=unix:///csi/csi.sock
            - --node-id=$(NODE_NAME)
            - --chap-key-file=/etc/cardd/chap/key
            - {{ print "--log-format=" .Values.logFormat | quote }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          resources: {{ $node.resources | default dict | toJson }}
          securityContext: {privileged: true}
          # The default lies under /dev, which is the host's.
          terminationMessagePath: /tmp/termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          livenessProbe:
            httpGet: {host: 127.0.0.1, path: /healthz, port: {{ int $node.healthPort }}}
            {{- include "cardd.patience" . | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: chap, mountPath: /etc/cardd/chap, readOnly: true}
            - {name: iscsi, mountPath: /etc/iscsi, readOnly: true}
            - {name: kubelet, mountPath: {{ quote $kubelet }}, mountPropagation: Bidirectional}
            - {name: dev, mountPath: /dev}
            - {name: sys, mountPath: /sys}
        {{- include "cardd.sidecar" (list . "registrar") | nindent 8 }}
            - {name: registry, mountPath: /registration}
          args:
            - --csi-address=/csi/csi.sock
            - {{ print "--kubelet-registration-path=" $kubelet "/plugins/csi.cardd.io/csi.sock" | quote }}
        {{- include "cardd.sidecar" (list . "livenessProbe") | nindent 8 }}
          args:
            - --csi-address=/csi/csi.sock
            - --http-endpoint=127.0.0.1:{{ int $node.healthPort }}
            - --probe-timeout=5s
      volumes:
        - name: socket
          hostPath: {path: {{ print $kubelet "/plugins/csi.cardd.io" | quote }}, type: DirectoryOrCreate}
        - name: registry
          hostPath: {path: {{ print $kubelet "/plugins_registry" | quote }}, type: Directory}
        - name: kubelet
          hostPath: {path: {{ quote $kubelet }}, type: Directory}
        - name: iscsi
          hostPath: {path: /etc/iscsi, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
        - name: sys
          hostPath: {path: /sys, type: Directory}
        - name: chap
          secret:
            secretName: {{ quote .Values.cardd.chapKeySecret }}
            items: [{key: key, path: key}]
            defaultMode: 256 # 0400
