package manage

import "github.com/hookflume/hookflume/internal/store/postgres"

const (
	defaultLimit = 20
	maxLimit     = 100
)

// PageRequest asks for part of a list, newest first. A Limit of 0 is 20, and the most is 100.
type PageRequest = postgres.PageRequest

// Page is part of a list. Its Next is the Cursor of the page after it, and empty on the last one.
type Page[T any] = postgres.Page[T]

func bounded(r PageRequest) PageRequest {
	if r.Limit <= 0 {
		r.Limit = defaultLimit
	}
	r.Limit = min(r.Limit, maxLimit)
	return r
}
