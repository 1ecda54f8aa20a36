# Any ready member carries its clients to the primary.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "regent.name" . }}-primary
  {{- include "regent.place" . | nindent 2 }}
spec:
  selector:
    {{- include "regent.selector" . | nindent 4 }}
  ports:
    - { name: primary, port: 6379, targetPort: primary }
