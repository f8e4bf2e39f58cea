# For one installation. docs/operations.md says what to do for each.
groups:
  - name: hookflume
    rules:
      - alert: HookflumeStageDown
        expr: >-
          absent(hookflume_build_info{stage="ingest"}) or absent(hookflume_build_info{stage="fanout"})
          or absent(hookflume_build_info{stage="deliverer"}) or absent(hookflume_build_info{stage="retrier"})
          or absent(hookflume_build_info{stage="recorder"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No instance of {{ $labels.stage }} is running.

      - alert: HookflumeStageIdle
        expr: >-
          count by (stage) (hookflume_build_info{stage!="ingest"})
          unless sum by (stage) (hookflume_partitions) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No instance of {{ $labels.stage }} has a partition assigned.

      - alert: HookflumeLagging
        expr: max by (stage) (hookflume_lag_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stage }} is {{ $value | humanizeDuration }} behind."

      # A tenant that waits for its own rate limit is where the operator put it.
      - alert: HookflumeTenantsDeferred
        expr: max(hookflume_deferred_seconds{cause="capacity"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A tenant's work has waited {{ $value | humanizeDuration }} for the deliverers.

      - alert: HookflumeRetriesOverdue
        expr: max by (tier) (hookflume_retry_overdue_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Retries in the {{ $labels.tier }} tier are {{ $value | humanizeDuration }} overdue.

      # Not increase(): a loss is usually found at start, before the first scrape has seen a zero.
      - alert: HookflumeRecordsLost
        expr: sum by (stage) (max_over_time(hookflume_records_lost_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Retention removed {{ $value }} records before {{ $labels.stage }} had read them.

      - alert: HookflumeTopicRecreated
        expr: sum(increase(hookflume_topic_restarts_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: A topic was deleted and created again, and the records in it are lost.

      - alert: HookflumeServerErrors
        expr: sum by (stage, server) (rate(hookflume_server_errors_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Calls from {{ $labels.stage }} to {{ $labels.server }} keep failing.

      - alert: HookflumeAPIErrors
        expr: >-
          sum(rate(hookflume_http_requests_total{code=~"5.."}[5m])) / sum(rate(hookflume_http_requests_total[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of API requests get a 5xx."

      - alert: HookflumeMostAttemptsFail
        expr: >-
          sum(rate(hookflume_attempts_total{outcome!="delivered"}[5m])) / sum(rate(hookflume_attempts_total[5m])) > 0.5
          and sum(rate(hookflume_attempts_total[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of attempts fail."

      - alert: HookflumeBacklogExpiring
        expr: sum(increase(hookflume_backlog_expired_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Deliveries were exhausted because they waited too long in the backlog.

      - alert: HookflumeSourceMissing
        expr: max(hookflume_sources_missing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The topic of a source does not exist, or cannot be read.

      - alert: HookflumeErasureStuck
        expr: max(hookflume_erasure_seconds) > 900
        labels: {severity: warning}
        annotations:
          summary: The erasure of a tenant has not finished after 15 minutes.

      - alert: HookflumeDeadLetters
        expr: sum by (stage) (increase(hookflume_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stage }} has sent unusable records to the dead-letter topic."
