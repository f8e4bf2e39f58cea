-- +goose Up

-- One row. A transaction that changes configuration raises config_version first, so its row lock puts the changes in
-- version order, and a reader that has seen a version has seen every change up to it.
CREATE TABLE installation (
    only_row          boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    config_version    bigint NOT NULL,
    -- The config_version of the latest change to profiles or event_types.
    catalogue_version bigint NOT NULL,
    -- Raised when an API key is revoked, so that every copy of ingest checks the keys that it remembers.
    revocations       bigint NOT NULL DEFAULT 0,
    -- A known text, sealed under the master key, by which a stage finds out at start that it has the wrong one.
    key_check         bytea
);
INSERT INTO installation (config_version, catalogue_version) VALUES (1, 1);

CREATE TABLE tenants (
    tenant     text PRIMARY KEY,
    name       text NOT NULL DEFAULT '',
    profile    text NOT NULL DEFAULT 'default',
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX tenants_by_age ON tenants (created_at, tenant);

-- Derived profiles. The built-in ones are not stored.
CREATE TABLE profiles (
    name       text PRIMARY KEY,
    spec       jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE event_types (
    name        text PRIMARY KEY,
    description text NOT NULL DEFAULT '',
    is_default  boolean NOT NULL DEFAULT false,
    -- A JSON Schema, as text: jsonb would reorder it and refuse \u0000.
    schema      text,
    created_at  timestamptz NOT NULL DEFAULT now(),
    updated_at  timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE api_keys (
    id         uuid PRIMARY KEY,
    hash       bytea NOT NULL UNIQUE,
    -- NULL for a producer's key, which publishes for any tenant.
    tenant     text,
    scopes     text[] NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX api_keys_by_age ON api_keys (created_at, id);

CREATE TABLE endpoints (
    id              uuid PRIMARY KEY,
    tenant          text NOT NULL,
    url             text NOT NULL,
    description     text NOT NULL DEFAULT '',
    events          text[] NOT NULL,
    profile         text NOT NULL,
    -- Signing secrets and custom headers, sealed under the master key.
    credentials     bytea NOT NULL,
    filter          text NOT NULL DEFAULT '',
    -- 0 means no limit.
    rate_limit      double precision NOT NULL DEFAULT 0,
    -- 0 means the deliverer's default.
    max_concurrency integer NOT NULL DEFAULT 0,
    ordered         boolean NOT NULL DEFAULT false,
    is_active       boolean NOT NULL DEFAULT true,
    -- Raised on disable and delete. A delivery of an earlier epoch is never sent.
    epoch           integer NOT NULL DEFAULT 0,
    -- Raised when the failure count is cleared by request, so that a deliverer cannot write the old count back.
    health_resets   integer NOT NULL DEFAULT 0,
    -- Where the source topics ended when the endpoint was created or last enabled.
    start           jsonb NOT NULL,
    verified_at     timestamptz,
    disabled_at     timestamptz,
    disabled_reason text NOT NULL DEFAULT '',
    -- When it last became inactive, by the rule or by hand. Enabling keeps it, since recovery starts from here.
    stopped_at      timestamptz,
    created_at      timestamptz NOT NULL DEFAULT now(),
    updated_at      timestamptz NOT NULL DEFAULT now(),
    -- A deleted endpoint stays as a row without URL or credentials, so that running stages learn of the deletion.
    deleted         boolean NOT NULL DEFAULT false,
    -- The config_version of its latest change.
    version         bigint NOT NULL
);
CREATE INDEX endpoints_by_version ON endpoints (version);
CREATE INDEX endpoints_by_tenant ON endpoints (tenant, created_at, id) WHERE NOT deleted;

-- Apart from endpoints because it is rewritten all the time and is not configuration.
CREATE TABLE endpoint_health (
    endpoint_id          uuid PRIMARY KEY,
    -- The partition of the deliveries topic whose owner keeps this row.
    partition            integer NOT NULL DEFAULT 0,
    -- The endpoint's health_resets when this row was written. Under any other, the count and the suspension are void.
    resets               integer NOT NULL,
    consecutive_failures integer NOT NULL,
    suspended_at         timestamptz,
    last_success_at      timestamptz,
    last_failure_at      timestamptz
) WITH (fillfactor = 70);
CREATE INDEX endpoint_health_failing ON endpoint_health (partition) WHERE consecutive_failures > 0;

-- An outbox: written with a disable or delete, and removed once Kafka has the records that tell of it.
CREATE TABLE ended_epochs (
    endpoint_id uuid NOT NULL,
    epoch       integer NOT NULL,
    tenant      text NOT NULL,
    url         text NOT NULL,
    -- Empty for a deletion.
    reason      text NOT NULL,
    ended_at    timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (endpoint_id, epoch)
);

-- The event IDs that fanout has taken lately: one row for each partition and commit.
CREATE TABLE seen_events (
    topic     text NOT NULL,
    partition integer NOT NULL,
    seq       bigint GENERATED ALWAYS AS IDENTITY,
    seen_at   timestamptz NOT NULL,
    -- 24 bytes an event: a 16-byte hash of tenant and ID, then its offset as a big-endian 64-bit integer.
    entries   bytea NOT NULL,
    PRIMARY KEY (topic, partition, seq)
);
ALTER TABLE seen_events ALTER entries SET STORAGE EXTERNAL;

-- Who may write the backlog of each partition of the deliveries topic. A new owner raises claim, which shuts out the old one.
CREATE TABLE backlog_claims (
    partition integer PRIMARY KEY,
    claim     bigint NOT NULL,
    -- Kafka's ID of the topic. When it changes, offsets have begun again, and base rises above every stored position.
    topic_id  uuid NOT NULL,
    base      bigint NOT NULL DEFAULT 0
);

-- One row for each lane that has, or lately had, deliveries in the backlog.
CREATE TABLE backlog_lanes (
    endpoint_id uuid NOT NULL,
    partition   integer NOT NULL,
    waiting     bigint NOT NULL,
    -- The highest position ever stored. A record up to it that is read from Kafka again has been dealt with.
    tail        bigint NOT NULL,
    PRIMARY KEY (endpoint_id, partition)
) WITH (fillfactor = 70);
CREATE INDEX backlog_lanes_by_partition ON backlog_lanes (partition);

CREATE TABLE backlog (
    endpoint_id uuid NOT NULL,
    partition   integer NOT NULL,
    -- The record's offset plus its partition's base.
    position    bigint NOT NULL,
    queued_at   timestamptz NOT NULL,
    -- A Delivery of records.proto.
    delivery    bytea NOT NULL,
    PRIMARY KEY (endpoint_id, partition, position)
) WITH (autovacuum_vacuum_scale_factor = 0.05);
