# Every option turned on.
image:
  repository: registry.example.com/hookflume
  tag: v0.1.0
  pullSecrets: [{name: registry}]
settings:
  HOOKFLUME_KAFKA_BROKERS: kafka-1.example.com:9096,kafka-2.example.com:9096
  HOOKFLUME_KAFKA_CA_FILE: /etc/hookflume/tls/ca.crt
  HOOKFLUME_KAFKA_SASL_MECHANISM: SCRAM-SHA-512
  HOOKFLUME_KAFKA_USER: hookflume
  HOOKFLUME_PARTITIONS: "24"
  HOOKFLUME_TRACE_ENDPOINT: http://collector.monitoring:4318
tlsSecretName: hookflume-tls
serviceAccountName: hookflume
stages:
  ingest:
    settings:
      HOOKFLUME_PUBLIC_URL: https://hooks.example.com
  deliverer:
    maxReplicas: 24
    settings:
      HOOKFLUME_MAX_REQUESTS: "8192"
service:
  annotations: {example.com/internal: "true"}
keda:
  enabled: true
monitoring:
  podMonitor: true
  labels: {release: prometheus}
podAnnotations: {example.com/team: platform}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: webhooks, operator: Exists}]
