# Hookflume and its servers on one machine. docs/operations.md says how to make the .env file and start it.
name: hookflume

x-settings: &settings
  HOOKFLUME_KAFKA_BROKERS: kafka:19092
  HOOKFLUME_POSTGRES_URL: postgres://hookflume:${POSTGRES_PASSWORD:?see docs/operations.md}@postgres:5432/hookflume?sslmode=disable
  HOOKFLUME_CLICKHOUSE_URL: clickhouse://hookflume:${CLICKHOUSE_PASSWORD:?see docs/operations.md}@clickhouse:9000/hookflume

x-sending: &sending
  HOOKFLUME_MASTER_KEY: ${HOOKFLUME_MASTER_KEY:?see docs/operations.md}
  HOOKFLUME_OTHER_MASTER_KEYS: ${HOOKFLUME_OTHER_MASTER_KEYS:-}
  HOOKFLUME_ALLOW_HOSTS: ${HOOKFLUME_ALLOW_HOSTS:-}

x-program: &program
  image: hookflume:local
  pull_policy: never
  environment: *settings
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-stage: &stage
  <<: *program
  restart: unless-stopped
  stop_grace_period: 75s
  depends_on:
    migrate: {condition: service_completed_successfully}

x-patience: &patience
  interval: 5s
  timeout: 15s
  retries: 30

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      <<: *patience
      test: [CMD, nc, -z, localhost, "19092"]

  postgres:
    image: postgres:18
    restart: unless-stopped
    volumes: ["postgres:/var/lib/postgresql"]
    environment:
      POSTGRES_USER: hookflume
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck:
      <<: *patience
      # By TCP, because the image first runs a temporary server on its socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, hookflume]

  clickhouse:
    image: clickhouse/clickhouse-server:26.7
    restart: unless-stopped
    ports: ["127.0.0.1:8123:8123"]
    volumes:
      - clickhouse:/var/lib/clickhouse
      - ./clickhouse/grafana.xml:/etc/clickhouse-server/users.d/grafana.xml:ro
    environment:
      CLICKHOUSE_USER: hookflume
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD}
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: "1"
      GRAFANA_PASSWORD: ${GRAFANA_PASSWORD:?see docs/operations.md}
    ulimits:
      nofile: 262144
    healthcheck:
      <<: *patience
      test: [CMD, wget, -q, -O, /dev/null, "http://clickhouse:8123/ping"]

  migrate:
    <<: *program
    pull_policy: build
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [hookflume, migrate]
    depends_on:
      kafka: {condition: service_healthy}
      postgres: {condition: service_healthy}
      clickhouse: {condition: service_healthy}

  ingest:
    <<: *stage
    command: [ingest]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      <<: [*settings, *sending]
      HOOKFLUME_ADMIN_KEY: ${HOOKFLUME_ADMIN_KEY:?see docs/operations.md}

  fanout:
    <<: *stage
    command: [fanout]

  deliverer:
    <<: *stage
    command: [deliverer]
    environment:
      <<: [*settings, *sending]
    ulimits:
      nofile: 65536

  retrier:
    <<: *stage
    command: [retrier]

  recorder:
    <<: *stage
    command: [recorder]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.2.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    environment:
      GF_PLUGINS_PREINSTALL_SYNC: grafana-clickhouse-datasource
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD}
      GRAFANA_PASSWORD: ${GRAFANA_PASSWORD}

volumes:
  kafka:
  postgres:
  clickhouse:
  prometheus:
  grafana:
