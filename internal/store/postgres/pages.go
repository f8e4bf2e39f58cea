package postgres

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
)

// The errors that a caller's own input causes.
var (
	ErrNotFound  = errors.New("not found in Postgres")
	ErrBadCursor = errors.New("the cursor is not valid: use the one from the previous page, or leave it out")
)

// requestTimeout bounds a call that someone waits for.
const requestTimeout = 8 * time.Second

// PageRequest asks for up to Limit rows, newest first. Cursor is empty or the Next of the page before.
type PageRequest struct {
	Cursor string
	Limit  int
}

// Page is part of a list. Next is empty on the last one.
type Page[T any] struct {
	Items []T
	Next  string
}

// listing is a list that is paged by time of creation and then by a unique key, so that rows which come and go
// between two pages make no other row appear twice or not at all.
type listing[T any] struct {
	// query ends in a WHERE clause, and its own arguments start at $4.
	query        string
	created, key string
	scan         pgx.RowToFunc[T]
	position     func(T) (created time.Time, key string)
}

var cursorForm = regexp.MustCompile(`^([0-9]{1,17}) ([!-~]{1,249})$`)

func (l listing[T]) page(ctx context.Context, s *Store, r PageRequest, args ...any) (Page[T], error) {
	before, key := time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC), ""
	if r.Cursor != "" {
		text, err := base64.RawURLEncoding.DecodeString(r.Cursor)
		parts := cursorForm.FindStringSubmatch(string(text))
		if err != nil || parts == nil {
			return Page[T]{}, ErrBadCursor
		}
		micros, _ := strconv.ParseInt(parts[1], 10, 64) // 17 digits fit
		before, key = time.UnixMicro(micros), parts[2]
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	query := fmt.Sprintf(`%s AND %[2]s <= $1 AND (%[2]s, %[3]s::text) < ($1, $2) ORDER BY %[2]s DESC, %[3]s::text DESC LIMIT $3`,
		l.query, l.created, l.key)
	rows, _ := s.pool.Query(ctx, query, append([]any{before, key, r.Limit + 1}, args...)...)
	items, err := pgx.CollectRows(rows, l.scan)
	if err != nil || len(items) <= r.Limit {
		return Page[T]{Items: items}, err
	}
	before, key = l.position(items[r.Limit-1])
	next := base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, "%d %s", before.UnixMicro(), key))
	return Page[T]{Items: items[:r.Limit], Next: next}, nil
}

// querier is the pool or a transaction.
type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// queryOne returns the only row of a query, or ErrNotFound.
func queryOne[T any](ctx context.Context, q querier, scan pgx.RowToFunc[T], query string, args ...any) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	rows, _ := q.Query(ctx, query, args...)
	row, err := pgx.CollectOneRow(rows, scan)
	if errors.Is(err, pgx.ErrNoRows) {
		err = ErrNotFound
	}
	return row, err
}

func queryAll[T any](ctx context.Context, q querier, scan pgx.RowToFunc[T], query string, args ...any) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	rows, _ := q.Query(ctx, query, args...)
	return pgx.CollectRows(rows, scan)
}
