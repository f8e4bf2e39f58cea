-- +goose Up

-- Who changed what. It has the names of fields and never their values.
CREATE TABLE audit_log (
    id     uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    -- Not now(), which is when the transaction began to wait for the change before it.
    at     timestamptz NOT NULL DEFAULT clock_timestamp(),
    actor  text NOT NULL,
    -- Who may see the entry besides the operator. Empty for a change to the whole installation.
    tenant text NOT NULL,
    action text NOT NULL,
    target text NOT NULL,
    fields text[] NOT NULL
);
CREATE INDEX audit_log_by_age ON audit_log (at);
CREATE INDEX audit_log_by_tenant ON audit_log (tenant, at);
