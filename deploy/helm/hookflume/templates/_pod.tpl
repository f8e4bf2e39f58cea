{{/* Each of these takes a dict of "root" and "component", which is a stage or migrate. */}}

{{- define "hookflume.name" -}}
{{ .root.Release.Name | trunc 40 | trimSuffix "-" }}-{{ .component }}
{{- end }}

{{- define "hookflume.selector" -}}
app.kubernetes.io/name: hookflume
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .component }}
{{- end }}

{{- define "hookflume.labels" -}}
{{ include "hookflume.selector" . }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
helm.sh/chart: {{ .root.Chart.Name }}-{{ .root.Chart.Version }}
{{- end }}

{{- define "hookflume.pod" -}}
{{- $values := .root.Values -}}
{{- with $values.serviceAccountName -}}
serviceAccountName: {{ quote . }}
{{ end -}}
automountServiceAccountToken: false
# A service's variables could be taken for settings.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson $values.image.pullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
{{- with $values.tlsSecretName }}
volumes:
  - name: tls
    secret: {secretName: {{ quote . }}, defaultMode: 288} # 0440
{{- end }}
{{- end }}

{{/* This one also takes "own": the component's values. */}}
{{- define "hookflume.container" -}}
{{- $values := .root.Values -}}
{{- $required := dict
  "ingest" (list "postgres-url" "clickhouse-url" "master-key" "admin-key")
  "fanout" (list "postgres-url")
  "deliverer" (list "postgres-url" "master-key")
  "retrier" (list)
  "recorder" (list "clickhouse-url")
  "migrate" (list "postgres-url" "clickhouse-url") | dig .component (list) -}}
{{- $optional := list "kafka-password" "kafka-oauth-client-secret" -}}
{{- if has "master-key" $required }}{{ $optional = concat $optional (list "other-master-keys" "egress-proxy") }}{{ end -}}
{{- if has .component (list "ingest" "fanout") }}{{ $optional = concat $optional (list "schema-registry-password" "schema-registry-token") }}{{ end -}}
{{- $settings := merge (dict) (.own.settings | default dict) $values.settings -}}
{{- if and .root.Release.IsInstall .own.replication }}{{ $settings = merge $settings (dict "HOOKFLUME_REPLICATION" (toString .own.replication)) }}{{ end -}}
name: {{ .component }}
image: {{ printf "%s:%s" $values.image.repository (toString ($values.image.tag | default .root.Chart.AppVersion)) | quote }}
imagePullPolicy: {{ $values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
resources: {{ toJson .own.resources }}
env:
  {{- if and (dig "resources" "limits" "memory" "" .own) (not (hasKey $settings "GOMEMLIMIT")) }}
  - name: GOMEMLIMIT
    valueFrom: {resourceFieldRef: {resource: limits.memory}}
  {{- end }}
  {{- range $key := concat $required $optional }}
  {{- $name := printf "HOOKFLUME_%s" ($key | upper | replace "-" "_") }}
  {{- if not (or (hasKey $settings $name) (hasKey $settings (print $name "_FILE"))) }}
  - name: {{ $name }}
    valueFrom: {secretKeyRef: {name: {{ quote $values.secretName }}, key: {{ $key }}, optional: {{ has $key $optional }}}}
  {{- end }}
  {{- end }}
  {{- range $name, $value := $settings }}
  - {name: {{ $name }}, value: {{ quote $value }}}
  {{- end }}
{{- if $values.tlsSecretName }}
volumeMounts:
  - {name: tls, mountPath: /etc/hookflume/tls, readOnly: true}
{{- end }}
{{- end }}
