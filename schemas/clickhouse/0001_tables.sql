-- The tables beneath the views. A statement ends with a semicolon at the end of a line, and must be safe to repeat,
-- because ClickHouse has no transactional DDL. `hookflume migrate` fills in the dollar-brace names and sets each TTL.
--
-- Every sort key is made of what the record says, so a record consumed twice gives a row that merges away.

CREATE TABLE IF NOT EXISTS event_log ${on_cluster}
(
    tenant       LowCardinality(String),
    published_at DateTime64(6, 'UTC') CODEC(Delta, LZ4),
    event_offset Int64 CODEC(Delta, LZ4),
    event_id     String,
    event_type   LowCardinality(String),
    key          String,
    -- A number, because a replay must repeat the producer's time even when DateTime64 cannot hold it.
    time_micros  Int64 CODEC(Delta, LZ4),
    data         String CODEC(LZ4),
    data_bytes   UInt32,
    traceparent  String,
    tracestate   String,
    INDEX by_event event_id TYPE bloom_filter(0.001) GRANULARITY 1
)
ENGINE = ${replicated}ReplacingMergeTree${replica_args}
PARTITION BY toYYYYMMDD(published_at)
ORDER BY (tenant, published_at, event_offset, event_id)
-- Small granules, so that fetching one payload reads about a megabyte.
SETTINGS index_granularity_bytes = 1048576, ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1;

-- One row for each state a delivery has been in. A state that a request led to is also the record of that attempt, so
-- a delivery that succeeds at once costs one row. All rows of a delivery share a partition and lie side by side.
CREATE TABLE IF NOT EXISTS delivery_log ${on_cluster}
(
    tenant          LowCardinality(String),
    endpoint_id     UUID,
    published_at    DateTime64(6, 'UTC') CODEC(Delta, LZ4),
    event_offset    Int64 CODEC(Delta, LZ4),
    delivery_id     UUID CODEC(NONE),
    event_id        String,
    event_type      LowCardinality(String),
    epoch           UInt32,
    ladder          Int64,
    status          Enum8('pending' = 1, 'in_flight' = 2, 'delivered' = 3, 'exhausted' = 4),
    attempts        UInt16,
    next_retry_at   DateTime64(6, 'UTC'),
    attempted_at    DateTime64(6, 'UTC') CODEC(Delta, LZ4),
    status_code     UInt16,
    error           String,
    is_attempt      Bool,
    duration_micros UInt32,
    error_kind      LowCardinality(String),
    response_body   String,
    INDEX by_delivery delivery_id TYPE bloom_filter(0.001) GRANULARITY 1,
    INDEX by_event event_id TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_attempt_time attempted_at TYPE minmax GRANULARITY 1
)
ENGINE = ${replicated}ReplacingMergeTree${replica_args}
PARTITION BY toYYYYMMDD(published_at)
PRIMARY KEY (tenant, endpoint_id, published_at)
ORDER BY (tenant, endpoint_id, published_at, delivery_id, attempted_at, is_attempt, ladder, attempts, status, epoch, next_retry_at)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1;

-- One row each time an endpoint is disabled or deleted. It has no TTL: it must outlive every delivery that it ended.
CREATE TABLE IF NOT EXISTS epoch_ends ${on_cluster}
(
    tenant      String,
    endpoint_id UUID,
    epoch       UInt32,
    ended_at    DateTime64(6, 'UTC')
)
ENGINE = ${replicated}ReplacingMergeTree${replica_args}
ORDER BY (tenant, endpoint_id, epoch);
