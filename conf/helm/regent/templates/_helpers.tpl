{{/* A StatefulSet's name may have 52 characters, and a Service's must begin with a letter. */}}
{{- define "regent.name" -}}
{{ ternary .Release.Name (printf "regent-%s" .Release.Name) (hasPrefix "regent" .Release.Name) | replace "." "-" | trunc 52 | trimAll "-" }}
{{- end }}

{{- define "regent.selector" -}}
app.kubernetes.io/name: regent
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "regent.metadata" -}}
name: {{ include "regent.name" . }}
{{ include "regent.place" . }}
{{- end }}

{{- define "regent.place" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "regent.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Each is a port of the container, and of the headless Service. */}}
{{- define "regent.ports" -}}
server: 6379
primary: 6380
sentinel: 26379
http: 9121
{{- end }}

{{/* The names of the members, with spaces between them. */}}
{{- define "regent.hosts" -}}
{{- if or (lt (int .Values.members) 3) (gt (int .Values.members) 15) }}
{{- fail (printf "members is %v, and must be from 3 to 15" .Values.members) }}
{{- end }}
{{- $name := include "regent.name" . }}
{{- range until (int .Values.members) }} {{ $name }}-{{ . }}.{{ $name }}.{{ $.Release.Namespace }}.svc.{{ $.Values.clusterDomain }}{{ end }}
{{- end }}

{{- define "regent.conf" -}}
{{- if not (regexMatch "^[A-Za-z0-9._-]+$" (toString .Values.groupName)) }}
{{- fail "groupName may have only letters, digits, dots, dashes and underscores" }}
{{- end }}
{{- $ports := include "regent.ports" . | fromYaml -}}
group {{ .Values.groupName }}{{ range include "regent.hosts" . | trim | splitList " " }} {{ . }}:{{ $ports.server }}{{ end }}
group-secret-file /run/regent/group-secret
port {{ $ports.server }}
primary-port {{ $ports.primary }}
http-port {{ $ports.http }}
dir /data
# A primary hands over before it stops.
shutdown-on-sigterm failover
{{ .Values.config }}
{{- end }}
