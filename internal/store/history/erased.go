package history

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Erased is a writer's copy of the erasures. The zero value is ready, and it is not safe for concurrent use.
type Erased struct {
	// rows is how many the table had when it was last read. It only grows.
	rows        uint64
	generations map[string]int64
	endpoints   map[uuid.UUID]bool
}

// Drop takes what belongs to erased tenants out of a batch, to which nothing more may be added. Call it before each try to
// write: it looks for new erasures first, with a query that reads no data.
func (x *Erased) Drop(ctx context.Context, s *Store, b *Batch) error {
	if b.Rows() == 0 {
		return nil
	}
	if err := x.refresh(ctx, s); err != nil || len(x.generations) == 0 {
		return err
	}
	b.events = slices.DeleteFunc(b.events, func(e *record.Event) bool {
		return e.GetGeneration() < x.generations[e.GetTenant()] || x.isNotice(e)
	})
	b.states = slices.DeleteFunc(b.states, func(s state) bool { return x.endpoints[s.endpointID] })
	b.ends = slices.DeleteFunc(b.ends, func(e epochEnd) bool { return x.endpoints[e.endpointID] })
	return nil
}

// isNotice reports whether the event tells the operator about an erased endpoint.
func (x *Erased) isNotice(e *record.Event) bool {
	if e.GetTenant() != event.OperatorTenant || x.generations[e.GetKey()] == 0 {
		return false
	}
	var about struct {
		Endpoint uuid.UUID `json:"endpoint_id"`
	}
	return json.Unmarshal(e.GetData(), &about) == nil && x.endpoints[about.Endpoint]
}

func (x *Erased) refresh(ctx context.Context, s *Store) error {
	rows, err := selectOne(ctx, s, `SELECT count() FROM erasures`, nil, scanValue[uint64])
	if err != nil || rows == x.rows {
		return err
	}
	if x.generations == nil {
		x.generations, x.endpoints = map[string]int64{}, map[uuid.UUID]bool{}
	}
	_, err = selectAll(ctx, s, `SELECT tenant, generation, endpoints FROM erasures`, nil, func(rows driver.Rows) (none struct{}, err error) {
		var e Erasure
		if err := rows.Scan(&e.Tenant, &e.Generation, &e.Endpoints); err != nil {
			return none, err
		}
		x.generations[e.Tenant] = max(x.generations[e.Tenant], e.Generation)
		for _, id := range e.Endpoints {
			x.endpoints[id] = true
		}
		return none, nil
	})
	if err == nil {
		x.rows = rows
	}
	return err
}
