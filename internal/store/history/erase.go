package history

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// Erasure says what belongs to an erased tenant: its events of an earlier generation, and all that names these endpoints.
type Erasure struct {
	Tenant     string
	Generation int64
	Endpoints  []uuid.UUID
}

// NoteErasures makes recorders leave out what belongs to the tenants, and lets Erase find it.
func (s *Store) NoteErasures(ctx context.Context, erasures []Erasure) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return insert(ctx, s, "erasures", erasures, func(rows []Erasure) []column {
		return []column{
			columnOf("tenant", rows, func(e *Erasure) string { return e.Tenant }),
			columnOf("generation", rows, func(e *Erasure) int64 { return e.Generation }),
			columnOf("endpoints", rows, func(e *Erasure) []uuid.UUID { return e.Endpoints }),
		}
	})
}

// ErasuresDigest is the sum of the remainder of each tenant's generation by the modulus, plus one.
func (s *Store) ErasuresDigest(ctx context.Context, modulus int64) (int64, error) {
	return selectOne(ctx, s, `SELECT toInt64(sum(latest % {modulus:Int64} + 1)) FROM (SELECT max(generation) AS latest FROM erasures GROUP BY tenant)`,
		params{"modulus": modulus}, scanValue[int64])
}

// Generations gives the latest generation that has been noted for each of the tenants that has one. With none, it gives all.
func (s *Store) Generations(ctx context.Context, tenants ...string) (map[string]int64, error) {
	generations := map[string]int64{}
	_, err := selectAll(ctx, s, `SELECT tenant, max(generation) FROM erasures WHERE empty({tenants:Array(String)}) OR `+ofTenants+` GROUP BY tenant`, params{"tenants": tenants},
		func(rows driver.Rows) (e Erasure, err error) {
			err = rows.Scan(&e.Tenant, &e.Generation)
			generations[e.Tenant] = e.Generation
			return e, err
		})
	return generations, err
}

const (
	ofTenants       = `tenant IN {tenants:Array(String)}`
	erasedEndpoints = `(SELECT arrayJoin(endpoints) FROM erasures WHERE ` + ofTenants + `)`
	ofEndpoints     = ofTenants + ` AND endpoint_id IN ` + erasedEndpoints

	// eraseTimeout is for rewriting every part of one table that has a tenant's rows. The server goes on after it.
	eraseTimeout = 10 * time.Minute
)

// UnerasedEndpoints lists the tenant's endpoints that have rows, and that no erasure names.
func (s *Store) UnerasedEndpoints(ctx context.Context, tenant string) ([]uuid.UUID, error) {
	const unerased = ` WHERE ` + ofTenants + ` AND endpoint_id NOT IN ` + erasedEndpoints
	return selectAll(ctx, s, `SELECT DISTINCT endpoint_id FROM delivery_log`+unerased+` UNION DISTINCT SELECT endpoint_id FROM epoch_ends`+unerased+
		` UNION DISTINCT SELECT endpoint_id FROM hour_sums`+unerased, params{"tenants": []string{tenant}}, scanValue[uuid.UUID])
}

// erasable has every table with a tenant's data. The sums come after the rows that they are made from.
var erasable = []struct{ table, rows string }{
	{"delivery_log", ofEndpoints},
	{"epoch_ends", ofEndpoints},
	{"event_log", ofTenants + ` AND generation < transform(toString(tenant), {tenants:Array(String)}, {generations:Array(Int64)}, toInt64(0))`},
	{"event_log", `tenant = '` + event.OperatorTenant + `' AND key IN {tenants:Array(String)}
		AND toUUIDOrZero(JSONExtractString(data, 'endpoint_id')) IN ` + erasedEndpoints},
	{"hour_sums", ofEndpoints},
}

// Erase deletes what belongs to erased tenants, and the operator's notices about them. It takes tenants whose erasure has
// been noted, with their generations. When there is nothing to delete, it only reads.
func (s *Store) Erase(ctx context.Context, tenants []string, generations []int64) error {
	for _, e := range erasable {
		_, err := selectOne(ctx, s, `SELECT 1 FROM `+e.table+` WHERE `+e.rows+` LIMIT 1`, params{"tenants": tenants, "generations": generations}, scanValue[uint8])
		if err == nil {
			// Unlike DELETE FROM, which only hides rows until some later merge, this writes their parts anew.
			call, cancel := context.WithTimeout(ctx, eraseTimeout)
			err = s.conn.Exec(clickhouse.Context(call, clickhouse.WithSettings(clickhouse.Settings{"mutations_sync": 2, "allow_nondeterministic_mutations": 1})),
				`ALTER TABLE `+e.table+` DELETE WHERE `+e.rows, clickhouse.Named("tenants", tenants), clickhouse.Named("generations", generations))
			cancel()
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			return fmt.Errorf("erase from ClickHouse table %s: %w", e.table, err)
		}
	}
	return nil
}
