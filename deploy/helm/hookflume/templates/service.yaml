{{- $it := dict "root" . "component" "ingest" -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "hookflume.name" $it }}
  labels: {{- include "hookflume.labels" $it | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "hookflume.selector" $it | nindent 4 }}
  ports:
    - {name: api, port: {{ .Values.service.port }}, targetPort: api}
