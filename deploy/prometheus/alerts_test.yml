# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy installation raises nothing
    interval: 1m
    input_series:
      - {series: 'hookflume_deferred_seconds{cause="rate_limit"}', values: 0+60x20}
      - {series: 'hookflume_build_info{stage="ingest"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="fanout"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="deliverer"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="retrier"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="recorder"}', values: 1+0x20}
      - {series: 'hookflume_partitions{stage="fanout"}', values: 12+0x20}
      - {series: 'hookflume_partitions{stage="deliverer",instance="a"}', values: 12+0x20}
      - {series: 'hookflume_partitions{stage="deliverer",instance="spare"}', values: 0+0x20}
      - {series: 'hookflume_partitions{stage="retrier"}', values: 60+0x20}
      - {series: 'hookflume_partitions{stage="recorder"}', values: 12+0x20}
      - {series: 'hookflume_lag_seconds{stage="deliverer"}', values: 0+0x15 90 90 90 0 0}
      - {series: 'hookflume_lag_records{stage="retrier"}', values: 50000+0x20}
      - {series: 'hookflume_retry_overdue_seconds{tier="12h"}', values: 0.2+0x20}
      - {series: 'hookflume_records_lost_total{stage="fanout"}', values: 0+0x20}
      - {series: 'hookflume_server_errors_total{stage="fanout",server="postgres"}', values: 0+0x16 9+0x4}
      - {series: 'hookflume_http_requests_total{code="202"}', values: 0+6000x20}
      - {series: 'hookflume_http_requests_total{code="503"}', values: 0+1x20}
      - {series: 'hookflume_attempts_total{outcome="delivered"}', values: 0+6000x20}
      - {series: 'hookflume_attempts_total{outcome="retry"}', values: 0+600x20}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[20m])
        eval_time: 20m
        exp_samples: []

  - name: every fault raises its alert
    interval: 1m
    input_series:
      - {series: 'hookflume_build_info{stage="ingest"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="fanout"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="deliverer"}', values: 1+0x20}
      - {series: 'hookflume_build_info{stage="retrier"}', values: 1+0x20}
      - {series: 'hookflume_partitions{stage="deliverer"}', values: 12+0x20}
      - {series: 'hookflume_partitions{stage="retrier"}', values: 60+0x20}
      - {series: 'hookflume_lag_seconds{stage="deliverer"}', values: 0+30x20}
      - {series: 'hookflume_deferred_seconds{cause="capacity"}', values: 0+60x20}
      - {series: 'hookflume_sources_missing', values: 1+0x20}
      - {series: 'hookflume_retry_overdue_seconds{tier="1m"}', values: 120+0x20}
      - {series: 'hookflume_records_lost_total{stage="deliverer"}', values: 7+0x20}
      - {series: 'hookflume_server_errors_total{stage="fanout",server="postgres"}', values: 0+60x20}
      - {series: 'hookflume_http_requests_total{code="202"}', values: 0+600x20}
      - {series: 'hookflume_http_requests_total{code="503"}', values: 0+60x20}
      - {series: 'hookflume_attempts_total{outcome="delivered"}', values: 0+60x20}
      - {series: 'hookflume_attempts_total{outcome="retry"}', values: 0+600x20}
      - {series: 'hookflume_topic_restarts_total{stage="fanout"}', values: 0+0x10 1+0x10}
      - {series: 'hookflume_erasure_seconds', values: 0+60x20}
      - {series: 'hookflume_backlog_expired_total', values: 0+0x10 3+0x10}
      - {series: 'hookflume_dead_letters_total{stage="fanout"}', values: 0+0x10 1+0x10}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="HookflumeStageDown",stage="recorder"}'}
          - {value: 1, labels: '{alertname="HookflumeStageIdle",stage="fanout"}'}
          - {value: 1, labels: '{alertname="HookflumeLagging",stage="deliverer"}'}
          - {value: 1, labels: '{alertname="HookflumeTenantsDeferred"}'}
          - {value: 1, labels: '{alertname="HookflumeSourceMissing"}'}
          - {value: 1, labels: '{alertname="HookflumeRetriesOverdue",tier="1m"}'}
          - {value: 1, labels: '{alertname="HookflumeRecordsLost",stage="deliverer"}'}
          - {value: 1, labels: '{alertname="HookflumeServerErrors",stage="fanout",server="postgres"}'}
          - {value: 1, labels: '{alertname="HookflumeTopicRecreated"}'}
          - {value: 1, labels: '{alertname="HookflumeAPIErrors"}'}
          - {value: 1, labels: '{alertname="HookflumeMostAttemptsFail"}'}
          - {value: 1, labels: '{alertname="HookflumeBacklogExpiring"}'}
          - {value: 1, labels: '{alertname="HookflumeErasureStuck"}'}
          - {value: 1, labels: '{alertname="HookflumeDeadLetters",stage="fanout"}'}
