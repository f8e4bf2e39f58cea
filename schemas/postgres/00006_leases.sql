-- +goose Up

-- Who is recovering which endpoint. A lock of Postgres's own would keep one of a pooler's few connections for as long.
CREATE TABLE endpoint_leases (
    endpoint_id uuid PRIMARY KEY,
    holder      uuid NOT NULL,
    expires_at  timestamptz NOT NULL
);
