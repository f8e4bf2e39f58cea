-- The hourly view. Summing rows as they are inserted would count a repeated record twice, so an hour is summed once it
-- is over, from the exact attempts view. A sum is used only while nothing more has been written to its hour; any other
-- hour is counted at query time.

-- A writer adds a mark when it first writes to an hour, and after every write to an hour that is not the current one.
-- The number of marks is the version of the hour.
CREATE TABLE IF NOT EXISTS hour_marks ${on_cluster}
(
    hour      DateTime('UTC'),
    marked_at DateTime64(6, 'UTC')
)
ENGINE = ${replicated}MergeTree${replica_args}
PARTITION BY toYYYYMMDD(hour)
ORDER BY hour
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1;

CREATE TABLE IF NOT EXISTS hour_sums ${on_cluster}
(
    tenant      LowCardinality(String),
    endpoint_id UUID,
    event_type  LowCardinality(String),
    hour        DateTime('UTC'),
    version     UInt64,
    delivered   UInt64,
    retried     UInt64,
    exhausted   UInt64,
    durations   AggregateFunction(quantilesBFloat16(0.5, 0.95, 0.99), Float64),
    -- Every query of the view asks which hours are summed; this answers from one row an hour.
    PROJECTION versions (SELECT hour, version, count() GROUP BY hour, version)
)
ENGINE = ${replicated}ReplacingMergeTree${replica_args}
PARTITION BY toYYYYMMDD(hour)
ORDER BY (tenant, endpoint_id, event_type, hour, version)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1, deduplicate_merge_projection_mode = 'rebuild';

CREATE OR REPLACE VIEW hour_versions ${on_cluster}
AS SELECT hour, version, last_marked_at, (hour, version) IN (SELECT hour, version FROM hour_sums GROUP BY hour, version) AS is_summed
FROM (SELECT hour, count() AS version, max(marked_at) AS last_marked_at FROM hour_marks GROUP BY hour);

-- The five minutes allow for a writer's clock and for a replica's delay. The block size makes the sums of a day one
-- part, so that no reader sees half an hour's sums.
CREATE MATERIALIZED VIEW IF NOT EXISTS hour_summer ${on_cluster}
REFRESH EVERY 1 HOUR OFFSET 10 MINUTE APPEND TO hour_sums
EMPTY
AS WITH
(
    SELECT (groupArray(hour), groupArray(version))
    FROM
    (
        SELECT hour, version FROM hour_versions
        WHERE NOT is_summed AND greatest(hour + INTERVAL 1 HOUR, last_marked_at) < now() - INTERVAL 5 MINUTE
        ORDER BY hour DESC LIMIT 48
    )
) AS due
SELECT
    tenant, endpoint_id, event_type,
    toStartOfHour(attempted_at) AS hour,
    (due.2)[indexOf(due.1, hour)] AS version,
    countIf(outcome = 'delivered') AS delivered,
    countIf(outcome = 'retry') AS retried,
    countIf(outcome = 'exhausted') AS exhausted,
    quantilesBFloat16State(0.5, 0.95, 0.99)(duration_ms) AS durations
FROM attempts
WHERE notEmpty(due.1) AND hour IN (SELECT arrayJoin(due.1))
GROUP BY tenant, endpoint_id, event_type, hour
SETTINGS max_threads = 1, max_insert_threads = 1, min_insert_block_size_rows = 1000000000, min_insert_block_size_bytes = 0;

CREATE OR REPLACE VIEW attempts_hourly ${on_cluster}
(
    tenant      String          COMMENT 'Whose attempts they are',
    endpoint_id UUID            COMMENT 'Where they went',
    event_type  String          COMMENT 'The type of their events',
    hour        DateTime('UTC') COMMENT 'The hour in which they began',
    attempts    UInt64          COMMENT 'How many requests were sent',
    delivered   UInt64          COMMENT 'How many succeeded',
    retried     UInt64          COMMENT 'How many failed with a retry to follow',
    exhausted   UInt64          COMMENT 'How many failed with none to follow',
    p50_ms      Float32         COMMENT 'The median duration, to within 1%',
    p95_ms      Float32         COMMENT 'The 95th percentile of duration, to within 1%',
    p99_ms      Float32         COMMENT 'The 99th percentile of duration, to within 1%',
    durations   AggregateFunction(quantilesBFloat16(0.5, 0.95, 0.99), Float64) COMMENT 'For quantiles across rows: quantilesBFloat16Merge(0.5, 0.95, 0.99)(durations)'
)
DEFINER = CURRENT_USER SQL SECURITY DEFINER
-- One scalar decides for both halves, so an hour that is summed during the query is neither missed nor counted twice.
AS WITH (SELECT (groupArrayIf((hour, version), is_summed), groupArrayIf(hour, NOT is_summed)) FROM hour_versions) AS hours
SELECT
    tenant, endpoint_id, event_type, hour,
    delivered + retried + exhausted AS attempts,
    delivered, retried, exhausted,
    finalizeAggregation(durations)[1] AS p50_ms,
    finalizeAggregation(durations)[2] AS p95_ms,
    finalizeAggregation(durations)[3] AS p99_ms,
    durations
FROM
(
    SELECT tenant, endpoint_id, event_type, hour, delivered, retried, exhausted, durations
    FROM hour_sums FINAL
    WHERE (hour, version) IN (SELECT arrayJoin(hours.1))
    UNION ALL
    SELECT
        tenant, endpoint_id, event_type,
        toStartOfHour(attempted_at) AS hour,
        countIf(outcome = 'delivered'),
        countIf(outcome = 'retry'),
        countIf(outcome = 'exhausted'),
        quantilesBFloat16State(0.5, 0.95, 0.99)(duration_ms)
    FROM attempts
    WHERE hour IN (SELECT arrayJoin(hours.2))
    GROUP BY tenant, endpoint_id, event_type, hour
);
