{{- if .Values.migration.enabled }}
{{- $it := dict "root" . "component" "migrate" "own" .Values.migration -}}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "hookflume.name" $it }}
  labels: {{- include "hookflume.labels" $it | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  backoffLimit: 3
  template:
    metadata:
      labels: {{- include "hookflume.labels" $it | nindent 8 }}
    spec:
      {{- include "hookflume.pod" $it | nindent 6 }}
      restartPolicy: Never
      containers:
        - command: [hookflume, migrate]
          {{- include "hookflume.container" $it | nindent 10 }}
{{- end }}
