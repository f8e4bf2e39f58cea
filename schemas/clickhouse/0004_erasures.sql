-- A copy of the erasures in Postgres, for the recorder, which has no other database. It has no TTL.
CREATE TABLE IF NOT EXISTS erasures ${on_cluster}
(
    tenant     String,
    generation Int64,
    endpoints  Array(UUID)
)
ENGINE = ${replicated}MergeTree${replica_args}
ORDER BY tenant;

-- Tells the events of an erased tenant from those of a new one with its name.
ALTER TABLE event_log ${on_cluster} ADD COLUMN IF NOT EXISTS generation Int64 DEFAULT 0;
