apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "regent.metadata" . | nindent 2 }}
data:
  regent.conf: |
    {{- include "regent.conf" . | nindent 4 }}
