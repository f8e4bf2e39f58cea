-- +goose Up

-- The latest erasure of each tenant. The row stays for good, because Kafka may be read again at any time.
CREATE TABLE erasures (
    tenant             text PRIMARY KEY,
    -- The config_version of the erasure, which is its time in Unix microseconds. Later events carry it.
    generation         bigint NOT NULL,
    -- Where the topics of events ended.
    start              jsonb NOT NULL,
    -- The seq of the tenant's last deferred work.
    deferred_through   bigint NOT NULL,
    postgres_erased_at timestamptz,
    history_erased_at  timestamptz,
    finished_at        timestamptz,
    -- When to look for the tenant's rows next. NULL once it is too late for anything to arrive.
    due_at             timestamptz
);
CREATE INDEX erasures_by_generation ON erasures (generation);
CREATE INDEX erasures_due ON erasures (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX erasures_unfinished ON erasures (tenant) WHERE finished_at IS NULL;

-- An erased endpoint keeps only its ID and its tenant, by which its history is recognised.
ALTER TABLE endpoints ADD erased boolean NOT NULL DEFAULT false;
CREATE INDEX endpoints_deleted ON endpoints (tenant) WHERE deleted;
