image:
  # Where you pushed the image of deploy/Dockerfile.
  repository: hookflume
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Variables for every stage and the migration, as strings: see docs/settings.md. Secrets do not belong here.
settings:
  HOOKFLUME_KAFKA_BROKERS: kafka:9092

# An existing Secret with the keys postgres-url, clickhouse-url, master-key and admin-key, and optionally
# kafka-password, kafka-oauth-client-secret, other-master-keys, egress-proxy, schema-registry-password and
# schema-registry-token. Each stage is given only those that it uses.
secretName: hookflume

# An existing Secret whose keys become files in /etc/hookflume/tls, for certificates that the settings name. To rotate
# a password without a restart, put it here and name its file in the settings, as in HOOKFLUME_KAFKA_PASSWORD_FILE.
tlsSecretName: ""

# An existing ServiceAccount for the pods, such as one that has an IAM role for Amazon MSK.
serviceAccountName: ""

# Each stage may also have `settings` of its own. The resources are starting points, not measurements of your load.
# maxReplicas applies with KEDA, and more than the number of partitions is of no use.
stages:
  ingest:
    replicas: 2
    maxReplicas: 8
    resources:
      requests: {cpu: 250m, memory: 256Mi}
      limits: {memory: 1Gi}
  fanout:
    replicas: 2
    maxReplicas: 12
    resources:
      requests: {cpu: 250m, memory: 256Mi}
      limits: {memory: 1Gi}
  deliverer:
    replicas: 2
    maxReplicas: 12
    resources:
      requests: {cpu: 500m, memory: 512Mi}
      limits: {memory: 1Gi}
  retrier:
    replicas: 2
    maxReplicas: 4
    resources:
      requests: {cpu: 100m, memory: 128Mi}
      limits: {memory: 512Mi}
  recorder:
    replicas: 2
    maxReplicas: 4
    resources:
      requests: {cpu: 250m, memory: 256Mi}
      limits: {memory: 512Mi}

# Runs `hookflume migrate` before every install and upgrade.
migration:
  enabled: true
  # Replicas of each topic on the first install, which fails if fewer brokers are up. Lower it for a smaller cluster.
  replication: 3
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 256Mi}

# A deliverer that is stopping waits for its open requests, and then commits. At least 60.
terminationGracePeriodSeconds: 75

service:
  type: ClusterIP
  port: 80
  annotations: {}

# Scales between a stage's replicas and maxReplicas, on CPU and on lag, which for the deliverer includes deferred work and
# backlog. It needs KEDA, and a Prometheus that scrapes the stages with a namespace label, as the PodMonitor below does.
keda:
  enabled: false
  prometheusURL: http://prometheus-operated.monitoring:9090
  lagSeconds: 15
  cpuPercent: 80

# For the Prometheus Operator.
monitoring:
  podMonitor: false
  # The text of a rules file: --set-file monitoring.rules=deploy/prometheus/alerts.yml
  rules: ""
  # What your Prometheus selects monitors and rules by.
  labels: {}

podAnnotations: {}
nodeSelector: {}
tolerations: []
