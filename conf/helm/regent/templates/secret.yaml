{{- if not .Values.existingSecret }}
{{- $earlier := (lookup "v1" "Secret" .Release.Namespace (include "regent.name" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "regent.metadata" . | nindent 2 }}
data:
  password: {{ get $earlier "password" | default (randAlphaNum 32 | b64enc) | quote }}
  group-secret: {{ get $earlier "group-secret" | default (randAlphaNum 64 | b64enc) | quote }}
{{- end }}
