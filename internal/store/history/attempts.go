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
	found, err := selectAll(ctx, s, `
		SELECT attempt, ladder, attempted_at, duration_ms, status_code, outcome, error_kind, error, response_body
		FROM attempts
		WHERE tenant = {tenant:String} AND endpoint_id = {endpoint:UUID} AND delivery_id = {id:UUID}
			AND published_at = {published:DateTime64(6, 'UTC')}
			AND (attempted_at, ladder, attempt) < ({at:DateTime64(6, 'UTC')}, {ladder:Int64}, {number:UInt16})
		ORDER BY attempted_at DESC, ladder DESC, attempt DESC LIMIT {limit:UInt32}`,
		params{
			"tenant": d.Tenant, "endpoint": d.EndpointID, "id": d.ID, "published": d.CreatedAt,
			"at": after.at, "ladder": after.ladder, "number": after.number, "limit": limit + 1,
		}, scanAttempt)
	if err != nil || len(found) <= limit {
		return AttemptPage{Attempts: found}, err
	}
	last := found[limit-1]
	return AttemptPage{Attempts: found[:limit], Next: attemptPosition{last.At, last.Ladder, uint16(last.Number)}.cursor()}, nil
}

func scanAttempt(rows driver.Rows) (Attempt, error) {
	var (
		a                  Attempt
		number, statusCode uint16
		millis             float64
		outcome, body      string
	)
	err := rows.Scan(&number, &a.Ladder, &a.At, &millis, &statusCode, &outcome, &a.ErrorKind, &a.Error, &body)
	a.Number, a.At, a.Duration, a.StatusCode = int(number), a.At.UTC(), fromMillis(millis), int(statusCode)
	a.Outcome, a.ResponseBody = Outcome(outcome), []byte(body)
	return a, err
}

func fromMillis(millis float64) time.Duration {
	return time.Duration(math.Round(millis*1000)) * time.Microsecond
}
