apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "regent.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "regent.selector" . | nindent 6 }}
