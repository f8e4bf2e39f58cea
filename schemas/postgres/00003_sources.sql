-- +goose Up

-- Topics whose records become events through a mapping. A change raises installation.catalogue_version.
CREATE TABLE sources (
    topic      text PRIMARY KEY,
    spec       jsonb NOT NULL,
    -- Where the topic ended when the source was created.
    start      jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now()
);
