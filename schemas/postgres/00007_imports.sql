-- +goose Up

-- The row of a file that an endpoint was imported from, so that importing that row again finds it.
ALTER TABLE endpoints
    -- The hash of the row's URL without its password. NULL if the endpoint was not imported.
    ADD imported_url text,
    -- The row's own ID, if it had one.
    ADD imported_id  text NOT NULL DEFAULT '';
CREATE INDEX endpoints_by_origin ON endpoints (tenant, coalesce(imported_url, left(url, 300)), imported_id) WHERE NOT deleted;

-- Counting a tenant's endpoints for each new one would make an import quadratic.
ALTER TABLE tenants ADD endpoint_count integer NOT NULL DEFAULT 0;
UPDATE tenants t SET endpoint_count = (SELECT count(*) FROM endpoints e WHERE e.tenant = t.tenant AND NOT deleted);

-- Triggers also count what an instance of an earlier release writes during an upgrade.
-- +goose StatementBegin
CREATE FUNCTION count_endpoints() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP <> 'DELETE' THEN
        UPDATE tenants t SET endpoint_count = endpoint_count + c.n
        FROM (SELECT tenant, count(*) AS n FROM added WHERE NOT deleted GROUP BY tenant) c WHERE t.tenant = c.tenant;
    END IF;
    IF TG_OP <> 'INSERT' THEN
        UPDATE tenants t SET endpoint_count = endpoint_count - c.n
        FROM (SELECT tenant, count(*) AS n FROM removed WHERE NOT deleted GROUP BY tenant) c WHERE t.tenant = c.tenant;
    END IF;
    RETURN NULL;
END $$;
-- +goose StatementEnd
CREATE TRIGGER count_inserted AFTER INSERT ON endpoints REFERENCING NEW TABLE AS added EXECUTE FUNCTION count_endpoints();
CREATE TRIGGER count_updated AFTER UPDATE ON endpoints REFERENCING OLD TABLE AS removed NEW TABLE AS added EXECUTE FUNCTION count_endpoints();
CREATE TRIGGER count_deleted AFTER DELETE ON endpoints REFERENCING OLD TABLE AS removed EXECUTE FUNCTION count_endpoints();
