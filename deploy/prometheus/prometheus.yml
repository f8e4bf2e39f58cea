global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: hookflume
    # Compose gives a service's name one address for each instance.
    dns_sd_configs:
      - names: [ingest, fanout, deliverer, retrier, recorder]
        type: A
        port: 9090
        refresh_interval: 10s
