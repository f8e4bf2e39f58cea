{{- if .Values.keda.enabled }}
{{- range $stage, $own := .Values.stages }}
{{- $it := dict "root" $ "component" $stage }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ include "hookflume.name" $it }}
  labels: {{- include "hookflume.labels" $it | nindent 4 }}
spec:
  scaleTargetRef:
    name: {{ include "hookflume.name" $it }}
  # Never none: only a running instance reports lag.
  minReplicaCount: {{ max 1 $own.replicas }}
  maxReplicaCount: {{ max $own.replicas $own.maxReplicas }}
  advanced:
    horizontalPodAutoscalerConfig:
      # Each change is a rebalance, and lag takes a while to answer it.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 60
          policies: [{type: Percent, value: 100, periodSeconds: 120}]
        scaleDown:
          stabilizationWindowSeconds: 600
          policies: [{type: Pods, value: 1, periodSeconds: 300}]
  triggers:
    # Lag is zero whenever there are enough instances. This keeps them from being taken away again.
    - type: cpu
      metricType: Utilization
      metadata:
        value: {{ quote $.Values.keda.cpuPercent }}
    {{- if ne $stage "ingest" }}
    # Not Kafka's own lag, which counts retries that are not due and deliveries that finished behind a slow one.
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: {{ quote $.Values.keda.prometheusURL }}
        threshold: {{ quote $.Values.keda.lagSeconds }}
        {{- if eq $stage "deliverer" }}
        # Fanout keeps the deliverers' topic short, so what they cannot take waits there or in the backlog.
        query: >-
          max(max(hookflume_lag_seconds{namespace="{{ $.Release.Namespace }}",stage="deliverer"}) by (stage)
          or hookflume_backlog_starved_seconds{namespace="{{ $.Release.Namespace }}"}
          or hookflume_deferred_seconds{namespace="{{ $.Release.Namespace }}",cause="capacity"})
        {{- else }}
        query: max(hookflume_lag_seconds{namespace="{{ $.Release.Namespace }}",stage="{{ $stage }}"})
        {{- end }}
    {{- end }}
{{- end }}
{{- end }}
