-- +goose Up

ALTER TABLE tenants
    ADD weight        integer NOT NULL DEFAULT 1,
    -- Deliveries a second over all its endpoints. 0 means no limit.
    ADD rate_limit    double precision NOT NULL DEFAULT 0,
    -- NULL means the default of ingest.
    ADD max_endpoints integer,
    -- The config_version of the latest change to weight or rate_limit.
    ADD version       bigint NOT NULL DEFAULT 0;
CREATE INDEX tenants_by_version ON tenants (version) WHERE version > 0;

-- Up to when deliverers have taken the turns of a tenant with a rate limit. Losing it allows a moment's excess.
CREATE UNLOGGED TABLE tenant_turns (
    tenant      text PRIMARY KEY,
    taken_until timestamptz NOT NULL
) WITH (fillfactor = 50);

-- Work that fanout has read and holds back, because its tenant is over its share. One row is a run of one tenant's
-- records from one partition, and belongs to the instance that owns the partition.
CREATE TABLE deferred (
    id              uuid PRIMARY KEY,
    topic           text NOT NULL,
    partition       integer NOT NULL,
    tenant          text NOT NULL,
    seq             bigint GENERATED ALWAYS AS IDENTITY,
    deferred_at     timestamptz NOT NULL,
    -- The span in which its events were published. NULL if it holds deliveries.
    first_published timestamptz,
    last_published  timestamptz,
    count           integer NOT NULL,
    -- How many are done, and the last endpoint, in the order of IDs, that the next one has been expanded to.
    done            integer NOT NULL DEFAULT 0,
    done_endpoint   uuid NOT NULL,
    -- A format byte and a Deferred of records.proto, compressed with Snappy.
    work            bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05);
ALTER TABLE deferred ALTER work SET STORAGE EXTERNAL;
CREATE INDEX deferred_in_order ON deferred (topic, partition, tenant, seq);

-- Lanes that still had requests open when their partition was handed over. The earlier owner finishes those and
-- removes the row; until then, or until it expires, the new owner sends nothing to that endpoint.
CREATE TABLE backlog_loans (
    partition   integer NOT NULL,
    endpoint_id uuid NOT NULL,
    -- The earlier owner's claim.
    claim       bigint NOT NULL,
    expires_at  timestamptz NOT NULL,
    PRIMARY KEY (partition, endpoint_id)
);
