{{- range $stage, $own := .Values.stages }}
{{- $it := dict "root" $ "component" $stage "own" $own }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "hookflume.name" $it }}
  labels: {{- include "hookflume.labels" $it | nindent 4 }}
spec:
  {{- if not $.Values.keda.enabled }}
  replicas: {{ $own.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- include "hookflume.selector" $it | nindent 6 }}
  template:
    metadata:
      labels: {{- include "hookflume.labels" $it | nindent 8 }}
      annotations: {{ toJson $.Values.podAnnotations }}
    spec:
      {{- include "hookflume.pod" $it | nindent 6 }}
      terminationGracePeriodSeconds: {{ $.Values.terminationGracePeriodSeconds }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "hookflume.selector" $it | nindent 14 }}
      containers:
        - command: [{{ $stage }}]
          args: ["--ops-listen=:9090"]
          {{- include "hookflume.container" $it | nindent 10 }}
          ports:
            - {name: ops, containerPort: 9090}
            {{- if eq $stage "ingest" }}
            - {name: api, containerPort: 8080}
          # Time for the Service to stop sending requests before the listener closes.
          lifecycle:
            preStop: {sleep: {seconds: 5}}
            {{- end }}
          # /healthz ignores the servers, so that their outage restarts nothing.
          livenessProbe:
            httpGet: {path: /healthz, port: ops}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 3
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "hookflume.name" $it }}
  labels: {{- include "hookflume.labels" $it | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "hookflume.selector" $it | nindent 6 }}
{{- end }}
