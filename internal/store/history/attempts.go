package history

import (
	"context"
	"math"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Outcome is what an attempt meant for its delivery.
type Outcome string

// The outcomes of an attempt.
const (
	OutcomeDelivered Outcome = "delivered"
	OutcomeRetry     Outcome = "retry"
	OutcomeExhausted Outcome = "exhausted"
)

// Attempt is one request that was sent.
type Attempt struct {
	// Number counts from 1 within a ladder.
	Number   int
	Ladder   int64
	At       time.Time
	Duration time.Duration
	// StatusCode is 0 when no response came.
	StatusCode int
	Outcome    Outcome
	ErrorKind  string
	Error      string
	// ResponseBody is at most the first 1 KiB, and need not be text.
	ResponseBody []byte
}

// AttemptPage is a page of attempts, newest first. Next is empty on the last page.
type AttemptPage struct {
	Attempts []Attempt
	Next     string
}

// Attempts returns one page of the attempts of a delivery that this Store returned, across all its ladders. The cursor
// is empty or the Next of the page before, else ErrBadCursor. The limit is 20 by default and at most 1,000.
func (s *Store) Attempts(ctx context.Context, d Delivery, cursor string, limit int) (AttemptPage, error) {
	after := attemptPosition{at: storedTime(maxMicros), ladder: math.MaxInt64}
	if cursor != "" {
		var err error
		if after, err = parseAttemptPosition(cursor); err != nil {
			return AttemptPage{}, err
		}
	}
	limit = pageSize(limit)
	found, err := selectAll(s.tuned(ctx, forPage), s, `
		SELECT `+stateColumnNames+`, error_kind, response_body FROM delivery_log
		WHERE tenant = {tenant:String} AND endpoint_id = {endpoint:UUID} AND delivery_id = {id:UUID} AND is_attempt
			AND published_at = {published:DateTime64(6, 'UTC')}
			AND (attempted_at, ladder, attempts) < ({at:DateTime64(6, 'UTC')}, {ladder:Int64}, {number:UInt16})
		ORDER BY `+newestAttemptsFirst+` LIMIT 1 BY attempted_at, ladder, attempts LIMIT {limit:UInt32}`,
		params{
			"tenant": d.Tenant, "endpoint": d.EndpointID, "id": d.ID, "published": d.CreatedAt,
			"at": after.at, "ladder": after.ladder, "number": after.number, "limit": limit + 1,
		}, scanAttempt)
	if err != nil || len(found) <= limit {
		return AttemptPage{Attempts: found}, err
	}
	return AttemptPage{Attempts: found[:limit], Next: found[limit-1].position().cursor()}, nil
}

const newestAttemptsFirst = "attempted_at DESC, ladder DESC, attempts DESC"

func scanAttempt(rows driver.Rows) (Attempt, error) {
	var row stateRow
	if err := row.scan(rows, true); err != nil {
		return Attempt{}, err
	}
	return row.Attempts[0], nil
}

// outcomeOf takes the status that an attempt led to.
func outcomeOf(status Status) Outcome {
	if status == Delivered || status == Exhausted {
		return Outcome(status)
	}
	return OutcomeRetry
}
