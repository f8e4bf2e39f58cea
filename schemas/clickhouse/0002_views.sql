-- What people query. Each view runs with the rights of the user who migrated, so a reader needs no grant on a table.

CREATE OR REPLACE VIEW events ${on_cluster}
(
    tenant       String               COMMENT 'Whose event it is',
    event_id     String               COMMENT 'Given by the producer, or made at publishing',
    event_type   String               COMMENT 'Such as upload.completed',
    key          String               COMMENT 'The ordering key, or empty',
    time         DateTime64(6, 'UTC') COMMENT 'When it happened, according to the producer',
    published_at DateTime64(6, 'UTC') COMMENT 'The timestamp of its Kafka record',
    data         String               COMMENT 'The payload, byte for byte',
    data_bytes   UInt32               COMMENT 'The size of the payload',
    traceparent  String               COMMENT 'W3C trace context, or empty',
    event_offset Int64                COMMENT 'The Kafka offset of the event, which orders those published in one millisecond'
)
DEFINER = CURRENT_USER SQL SECURITY DEFINER
AS SELECT tenant, event_id, event_type, key, fromUnixTimestamp64Micro(time_micros, 'UTC') AS time, published_at, data, data_bytes, traceparent, event_offset
FROM event_log FINAL
SETTINGS do_not_merge_across_partitions_select_final = 1;

CREATE OR REPLACE VIEW deliveries ${on_cluster}
(
    tenant               String                         COMMENT 'Whose delivery it is',
    endpoint_id          UUID                           COMMENT 'Where it goes',
    delivery_id          UUID                           COMMENT 'The same on every attempt and redelivery',
    event_id             String                         COMMENT 'The event it carries',
    event_type           String                         COMMENT 'The type of that event',
    status               String                         COMMENT 'pending, in_flight, delivered or exhausted',
    attempt_count        UInt16                         COMMENT 'Finished attempts; a redelivery counts from 0 again',
    next_retry_at        Nullable(DateTime64(6, 'UTC')) COMMENT 'The next attempt is not made before this',
    last_attempt_at      Nullable(DateTime64(6, 'UTC')) COMMENT 'When the latest attempt began',
    last_response_status Nullable(UInt16)               COMMENT 'The HTTP status of the latest attempt, if it got one',
    last_error           String                         COMMENT 'Why the latest attempt failed, or why none follows',
    created_at           DateTime64(6, 'UTC')           COMMENT 'When the event was published',
    delivered_at         Nullable(DateTime64(6, 'UTC')) COMMENT 'When the receiver answered 2xx',
    epoch                UInt32                         COMMENT 'The epoch of the endpoint, which disabling raises',
    ladder               Int64                          COMMENT '0, or the time of the latest redelivery or replay in Unix microseconds',
    event_offset         Int64                          COMMENT 'The Kafka offset of the event, which orders those published in one millisecond'
)
DEFINER = CURRENT_USER SQL SECURITY DEFINER
AS WITH
    toDateTime64(0, 6, 'UTC') AS unset,
    top_status IN ('pending', 'in_flight') AND top_epoch < ifNull(first_open_epoch, 0) AS cut_off
SELECT
    tenant,
    endpoint_id,
    delivery_id,
    event_id,
    event_type,
    if(cut_off, 'exhausted', toString(top_status)) AS status,
    top_attempts AS attempt_count,
    if(top_status = 'pending' AND NOT cut_off, nullIf(top_next_retry_at, unset), NULL) AS next_retry_at,
    nullIf(top_attempted_at, unset) AS last_attempt_at,
    nullIf(top_status_code, 0) AS last_response_status,
    if(cut_off, 'the endpoint was disabled or deleted', top_error) AS last_error,
    published_at AS created_at,
    if(top_status = 'delivered', addMicroseconds(top_attempted_at, top_duration), NULL) AS delivered_at,
    top_epoch AS epoch,
    top_ladder AS ladder,
    top_offset AS event_offset
FROM
(
    -- The ranking of Progress in records.proto, packed into one number because comparing tuples is several times slower.
    -- What follows the in-flight bit only settles ties, so that the order of arrival never shows.
    WITH bitShiftLeft(toUInt128(ladder), 75)
        + bitShiftLeft(toUInt128(multiIf(status = 'delivered', 2, status = 'exhausted', 1, 0) * 131072 + attempts * 2 + (status = 'in_flight')), 56)
        + toUInt64(toUnixTimestamp64Micro(attempted_at) * 4 + is_attempt * 2 + (toUnixTimestamp64Micro(next_retry_at) > 0)) AS standing
    SELECT
        tenant, endpoint_id, published_at, delivery_id, event_id, event_type,
        max(epoch) AS top_epoch,
        max(ladder) AS top_ladder,
        max(event_offset) AS top_offset,
        argMax(status, standing) AS top_status,
        argMax(attempts, standing) AS top_attempts,
        argMax(next_retry_at, standing) AS top_next_retry_at,
        argMax(attempted_at, standing) AS top_attempted_at,
        argMax(status_code, standing) AS top_status_code,
        argMax(error, standing) AS top_error,
        argMax(duration_micros, standing) AS top_duration
    FROM delivery_log
    GROUP BY tenant, endpoint_id, published_at, delivery_id, event_id, event_type
) AS ranked
LEFT JOIN (SELECT endpoint_id, max(epoch) + 1 AS first_open_epoch FROM epoch_ends GROUP BY endpoint_id) AS ended USING (endpoint_id);

CREATE OR REPLACE VIEW attempts ${on_cluster}
(
    tenant        String               COMMENT 'Whose delivery it is',
    endpoint_id   UUID                 COMMENT 'Where the request went',
    delivery_id   UUID                 COMMENT 'The delivery it was made for',
    event_id      String               COMMENT 'The event it carried',
    event_type    String               COMMENT 'The type of that event',
    attempt       UInt16               COMMENT 'From 1; a redelivery starts at 1 again',
    attempted_at  DateTime64(6, 'UTC') COMMENT 'When the request began',
    duration_ms   Float64              COMMENT 'How long it took',
    status_code   UInt16               COMMENT 'The HTTP status, or 0 when no response came',
    outcome       String               COMMENT 'delivered, retry or exhausted',
    error_kind    String               COMMENT 'The class of failure; empty on success',
    error         String               COMMENT 'The failure in words; empty on success',
    response_body String               COMMENT 'The first 1 KiB of the response, which may be any bytes',
    published_at  DateTime64(6, 'UTC') COMMENT 'When the event was published',
    ladder        Int64                COMMENT '0, or the time of the redelivery or replay in Unix microseconds'
)
DEFINER = CURRENT_USER SQL SECURITY DEFINER
AS SELECT
    tenant,
    endpoint_id,
    delivery_id,
    event_id,
    event_type,
    attempts AS attempt,
    attempted_at,
    duration_micros / 1000 AS duration_ms,
    status_code,
    multiIf(status = 'delivered', 'delivered', status = 'exhausted', 'exhausted', 'retry') AS outcome,
    error_kind,
    error,
    response_body,
    published_at,
    ladder
FROM delivery_log FINAL
WHERE is_attempt
-- Copies of a row are alike in every indexed column, so skipping by index cannot hide the copy that FINAL would keep.
SETTINGS do_not_merge_across_partitions_select_final = 1, use_skip_indexes_if_final = 1, use_skip_indexes_if_final_exact_mode = 0;
