-- +goose Up

-- An endpoint's auth and tls are among its sealed credentials.
ALTER TABLE endpoints
    -- A CEL expression whose value is the body.
    ADD transform        text NOT NULL DEFAULT '',
    -- 0 means that each delivery has a request of its own.
    ADD batch_max_events integer NOT NULL DEFAULT 0,
    ADD batch_max_wait   interval NOT NULL DEFAULT '0';
