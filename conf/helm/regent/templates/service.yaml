apiVersion: v1
kind: Service
metadata:
  {{- include "regent.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  # A member is ready only once the others have found it by its name.
  publishNotReadyAddresses: true
  selector:
    {{- include "regent.selector" . | nindent 4 }}
  ports:
    {{- range $name, $port := include "regent.ports" . | fromYaml }}
    - { name: {{ $name }}, port: {{ $port }} }
    {{- end }}
