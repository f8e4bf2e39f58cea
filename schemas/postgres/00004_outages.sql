-- +goose Up

-- url now holds the URL with its user part and its query's values masked, and sealed_url the whole of one that has any,
-- under the master key. Migrating needs no key, so the first stage that starts with one seals the existing rows.
ALTER TABLE endpoints ADD sealed_url bytea;

ALTER TABLE endpoint_health
    -- The limits that the receiver's answers have led to. 0 means none.
    ADD learned_rate        double precision NOT NULL DEFAULT 0,
    ADD learned_concurrency integer NOT NULL DEFAULT 0,
    -- When the latest suspension ended. The maximum age of the backlog counts from here.
    ADD resumed_at          timestamptz,
    -- The suspended_at that the operator has been told of, until the endpoint recovers or is disabled.
    ADD announced_at        timestamptz;
DROP INDEX endpoint_health_failing;
CREATE INDEX endpoint_health_notable ON endpoint_health (partition)
    WHERE consecutive_failures > 0 OR learned_rate > 0 OR learned_concurrency > 0 OR resumed_at IS NOT NULL;

-- An outbox: written with the health that begins or ends a suspension, and removed once Kafka has the notice.
CREATE TABLE episodes (
    seq          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    endpoint_id  uuid NOT NULL,
    suspended_at timestamptz NOT NULL,
    -- NULL for the start of the suspension.
    recovered_at timestamptz,
    failures     integer NOT NULL
);
