// Package share is how tenants share capacity: what a delivery costs, how much of a common buffer a tenant may fill, and
// whose turn comes next. Fanout and the deliverer both decide by it.
package share

// Limits are a tenant's settings. The zero value is that of a tenant that has none.
type Limits struct {
	// Weight is its share against others that have work waiting. 0 counts as 1.
	Weight int
	// RateLimit is in deliveries a second over all its endpoints; 0 is no limit.
	RateLimit float64
}

// MaxWeight is the largest weight.
const MaxWeight = 100

// unitBytes is how much payload counts as one more delivery.
const unitBytes = 4 << 10

// Cost is the work of delivering a payload of this size once, in units of one small delivery.
func Cost(payloadBytes int) int { return 1 + payloadBytes/unitBytes }

// Allowance is how much of a buffer one user of it may hold, when all of them together hold used.
//
// It is a multiple of what is free, so it needs no count of the users: one alone gets two thirds, several get parts in
// proportion to their weights, and something is always left for a newcomer.
func Allowance(size, used, weight int) int { return 2 * max(weight, 1) * max(size-used, 0) }

// Window is the cost of all that may be on its way to one deliverer or waiting in its memory. It is less than a
// deliverer can hold, so that the deliverer always reads on, and a quiet tenant's delivery finds nothing in front of it.
const Window = 6144
