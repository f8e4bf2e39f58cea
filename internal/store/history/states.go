package history

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// cutOffError is the LastError of a delivery that was still open when its epoch ended.
const cutOffError = "the endpoint was disabled or deleted"

// stateQuery reads rows of delivery_log, and makes of each delivery's rows what the deliveries view makes of them.
type stateQuery struct {
	// filter is a PREWHERE clause, and perhaps a WHERE clause. It picks all of a delivery's rows or none.
	filter    string
	params    params
	direction direction
	// maxRows, if set, ends the read early.
	maxRows int
	// attempts is how many of each delivery's newest attempts to keep.
	attempts int
	// wanted, if set, picks among the deliveries.
	wanted func(*Delivery) bool
	// limit is how many of the first deliveries to return, which is all that is held in memory.
	limit int
}

// stateRow is one row of delivery_log, or all the rows of a delivery that have been read so far.
type stateRow struct {
	DeliveryWithAttempts
	isAttempt bool
}

// readStates returns deliveries in the query's direction. Their status does not yet heed ended epochs: see openEpochs.
// If maxRows ended the read, edge is the publishing time that it ended in, and no delivery of that time is returned.
func (s *Store) readStates(ctx context.Context, q stateQuery) (found []DeliveryWithAttempts, edge time.Time, err error) {
	columns, order := stateColumnNames, " ORDER BY published_at"+q.direction.order+", delivery_id"+q.direction.order
	if q.attempts > 0 {
		columns, order = columns+", error_kind, response_body", order+", "+newestAttemptsFirst
	}
	if q.maxRows > 0 {
		order += " LIMIT {rows:UInt32}"
	}
	keepFirst := func() {
		slices.SortFunc(found, func(a, b DeliveryWithAttempts) int { return q.direction.compare(a.position(), b.position()) })
		found = found[:min(len(found), q.limit)]
	}
	var top, row stateRow
	count := 0
	finish := func() {
		if count > 0 && (q.wanted == nil || q.wanted(&top.Delivery)) {
			if found = append(found, top.DeliveryWithAttempts); len(found) >= 2*q.limit {
				keepFirst()
			}
		}
	}
	err = s.eachRow(ctx, "SELECT "+columns+" FROM delivery_log "+q.filter+order, q.params.with(params{"rows": q.maxRows}), func(rows driver.Rows) error {
		if err := row.scan(rows, q.attempts > 0); err != nil {
			return err
		}
		if count > 0 && row.ID == top.ID && row.CreatedAt.Equal(top.CreatedAt) {
			top.merge(&row, q.attempts)
		} else {
			finish()
			top = row
		}
		count++
		return nil
	})
	if finish(); count > 0 && count == q.maxRows {
		edge = top.CreatedAt
		found = slices.DeleteFunc(found, func(d DeliveryWithAttempts) bool { return d.CreatedAt.Equal(edge) })
	}
	keepFirst()
	return found, edge, err
}

const stateColumnNames = `delivery_id, tenant, endpoint_id, event_id, event_type, status, attempts, next_retry_at, attempted_at,
	status_code, error, published_at, epoch, ladder, event_offset, is_attempt, duration_micros`

func (r *stateRow) scan(rows driver.Rows, withAttempt bool) error {
	var (
		status, errorKind, body string
		attempts, statusCode    uint16
		micros                  uint32
	)
	*r = stateRow{}
	cells := []any{
		&r.ID, &r.Tenant, &r.EndpointID, &r.EventID, &r.EventType, &status, &attempts, &r.NextRetryAt, &r.LastAttemptAt,
		&statusCode, &r.LastError, &r.CreatedAt, &r.Epoch, &r.Ladder, &r.eventOffset, &r.isAttempt, &micros, &errorKind, &body,
	}
	if !withAttempt {
		cells = cells[:len(cells)-2]
	}
	if err := rows.Scan(cells...); err != nil {
		return err
	}
	began, took := r.LastAttemptAt.UTC(), time.Duration(micros)*time.Microsecond
	r.Status, r.AttemptCount, r.LastResponseStatus = Status(status), int(attempts), int(statusCode)
	r.CreatedAt, r.LastAttemptAt, r.NextRetryAt = r.CreatedAt.UTC(), record.Time(began.UnixMicro()), record.Time(r.NextRetryAt.UnixMicro())
	if r.Status != Pending {
		r.NextRetryAt = time.Time{}
	}
	if r.Status == Delivered {
		r.DeliveredAt = began.Add(took)
	}
	if withAttempt && r.isAttempt {
		r.Attempts = []Attempt{{r.AttemptCount, r.Ladder, began, took, r.LastResponseStatus, outcomeOf(r.Status), errorKind, r.LastError, []byte(body)}}
	}
	return nil
}

// merge takes in another row of the same delivery. Attempts come newest first, with their repeats side by side.
func (r *stateRow) merge(other *stateRow, keepAttempts int) {
	epoch, offset, page := max(r.Epoch, other.Epoch), max(r.eventOffset, other.eventOffset), r.AttemptPage
	for _, attempt := range other.Attempts {
		switch n := len(page.Attempts); {
		case n > 0 && page.Attempts[n-1].position() == attempt.position():
		case n < keepAttempts:
			page.Attempts = append(page.Attempts, attempt)
		default:
			page.Next = page.Attempts[n-1].position().cursor()
		}
	}
	if other.outranks(r) {
		*r = *other
	}
	r.Epoch, r.eventOffset, r.AttemptPage = epoch, offset, page
}

// outranks is the ranking of Progress in records.proto. What follows the in-flight test only settles ties, so that
// the order of arrival never shows.
func (r *stateRow) outranks(other *stateRow) bool {
	return cmp.Or(
		cmp.Compare(r.Ladder, other.Ladder),
		ahead(r.Status == Delivered, other.Status == Delivered),
		ahead(r.Status == Exhausted, other.Status == Exhausted),
		cmp.Compare(r.AttemptCount, other.AttemptCount),
		ahead(r.Status == InFlight, other.Status == InFlight),
		r.LastAttemptAt.Compare(other.LastAttemptAt),
		ahead(r.isAttempt, other.isAttempt),
		r.NextRetryAt.Compare(other.NextRetryAt),
	) > 0
}

// ahead compares two booleans, with true as the greater.
func ahead(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// openEpochs has the first epoch that has not ended, of each endpoint that was ever disabled or deleted.
type openEpochs map[uuid.UUID]uint32

func (s *Store) openEpochs(ctx context.Context, where string, p params) (openEpochs, error) {
	open := openEpochs{}
	return open, s.eachRow(ctx, "SELECT endpoint_id, max(epoch) FROM epoch_ends WHERE "+where+" GROUP BY endpoint_id", p, func(rows driver.Rows) error {
		var endpointID uuid.UUID
		var ended uint32
		err := rows.Scan(&endpointID, &ended)
		open[endpointID] = ended + 1
		return err
	})
}

// cutOff marks a delivery exhausted if it was still open when its epoch ended.
func (open openEpochs) cutOff(d *Delivery) {
	if d.isOpen() && d.Epoch < open[d.EndpointID] {
		d.Status, d.NextRetryAt, d.LastError = Exhausted, time.Time{}, cutOffError
	}
}

// cutOff applies the ended epochs to what readStates returned. That costs a query only if a delivery is open.
func (s *Store) cutOff(ctx context.Context, found []DeliveryWithAttempts) error {
	var tenants, endpoints []string
	for i := range found {
		if d := &found[i]; d.isOpen() {
			tenants, endpoints = append(tenants, d.Tenant), append(endpoints, d.EndpointID.String())
		}
	}
	if len(endpoints) == 0 {
		return nil
	}
	open, err := s.openEpochs(ctx, "tenant IN {tenants:Array(String)} AND endpoint_id IN {endpoints:Array(UUID)}",
		params{"tenants": slices.Compact(tenants), "endpoints": slices.Compact(endpoints)})
	for i := range found {
		open.cutOff(&found[i].Delivery)
	}
	return err
}

// maxRowsByID is how many rows are read before it is worth a second query to pick the deliveries first.
const maxRowsByID = 2000

// byID returns the newest of the deliveries that an indexed ID picks, with so many attempts of each.
func (s *Store) byID(ctx context.Context, where string, p params, limit, attempts int) ([]DeliveryWithAttempts, error) {
	q := stateQuery{filter: "WHERE " + where, params: p.with(params{"limit": limit}), direction: newestFirst, limit: limit, attempts: attempts, maxRows: maxRowsByID}
	found, edge, err := s.readStates(s.tuned(ctx, forID), q)
	if err == nil && !edge.IsZero() {
		q.maxRows = 0
		q.filter += ` AND (published_at, delivery_id) IN (SELECT DISTINCT published_at, delivery_id FROM delivery_log WHERE ` + where + `
			ORDER BY published_at DESC, toString(delivery_id) DESC LIMIT {limit:UInt32})`
		found, _, err = s.readStates(s.tuned(ctx, forID), q)
	}
	if err != nil {
		return nil, err
	}
	return found, s.cutOff(ctx, found)
}

func withoutAttempts(found []DeliveryWithAttempts) (deliveries []Delivery) {
	for i := range found {
		deliveries = append(deliveries, found[i].Delivery)
	}
	return deliveries
}
