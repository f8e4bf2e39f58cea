apiVersion: v2
name: hookflume
description: Outbound webhooks on Kafka. Runs the five stages against your own Kafka, Postgres and ClickHouse.
type: application
version: 0.1.0
appVersion: v0.1.0
kubeVersion: ">=1.30.0-0"
