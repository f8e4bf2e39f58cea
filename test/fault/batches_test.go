package fault_test

import (
	"encoding/json"
	"fmt"
	"math/bits"
	"net/http"
	"strings"
)

// serveBatch fails a batch now and then, but never one with a retry in it, so that no member is exhausted. The headers give
// only the highest attempt, so each member's own is counted here. It needs e.mu.
func (e *endpoint) serveBatch(header http.Header, body []byte) (status int, err error) {
	var members []json.RawMessage
	ids := strings.Split(strings.Join(header.Values("X-Hookflume-Delivery-Ids"), ","), ",")
	if json.Unmarshal(body, &members) != nil || len(members) != len(ids) {
		return 0, fmt.Errorf("a batch whose body does not fit its %d IDs", len(ids))
	}
	status, previous := http.StatusOK, -1
	if e.batches++; e.batches%20 == 0 && header.Get("X-Hookflume-Attempt") == "1" {
		status = http.StatusInternalServerError
	}
	for i, member := range members {
		seq, err := e.identifyEvent(member, ids[i])
		if err != nil {
			return 0, err
		}
		if seq != previous+1 {
			e.checkOrder(seq)
		}
		d := e.at(seq)
		if d.delivered {
			e.seen.repeats++
		}
		d.attempts, d.delivered, previous = d.attempts|2<<min(bits.OnesCount8(d.attempts), maxAttempts-1), d.delivered || status == http.StatusOK, seq
		e.seen.requests++
	}
	return status, nil
}
