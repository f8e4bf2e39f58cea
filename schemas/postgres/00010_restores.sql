-- +goose Up

-- Changes with a restart, a fail-over, and a restore of any kind: a physical one starts a new server, and a logical one
-- writes a new table.
CREATE FUNCTION server_identity() RETURNS text LANGUAGE sql STABLE
    RETURN extract(epoch FROM pg_postmaster_start_time())::text || '/' || pg_relation_filenode('installation'::regclass)::text;

ALTER TABLE installation
    -- The server_identity that a stage last saw. Under any other, the database may have lost its latest writes.
    ADD server         text NOT NULL DEFAULT '',
    -- The config_version at which that was noticed. A stage with an earlier one reads everything again.
    ADD resync_version bigint NOT NULL DEFAULT 0,
    -- read_offsets says nothing of events from before this.
    ADD tracked_since  timestamptz NOT NULL DEFAULT now();
UPDATE installation SET server = server_identity();

-- The offsets that fanout has read, written in the transaction that stores what it deferred of them. So an offset that
-- is committed in Kafka and missing here was read in a time that this database has lost.
CREATE TABLE read_offsets (
    topic     text NOT NULL,
    topic_id  uuid NOT NULL,
    partition integer NOT NULL,
    offsets   int8multirange NOT NULL,
    PRIMARY KEY (topic, topic_id, partition)
) WITH (fillfactor = 50);
