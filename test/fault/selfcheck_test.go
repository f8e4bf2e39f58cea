package fault_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

// A ledger that noticed nothing would pass every other test here.
func TestLedgerNoticesEachFault(t *testing.T) {
	l := newLedger()
	owner := l.newTenant(kind{name: "ordered", settings: ordered.settings}, picky)
	stranger := l.newTenant()
	owner.offered.Store(4)
	owner.accepted.Store(4)
	for _, e := range owner.endpoints {
		e.created(apiclient.Endpoint{ID: uuid.NewString(), NewEndpoint: apiclient.NewEndpoint{Secret: "right"}})
	}
	send := func(e *endpoint, from *tenant, seq int, secret string) {
		body := fmt.Sprintf(`{"id":%q,"type":%q,"data":%s}`, eventID(seq), eventType(seq), eventData(from, seq))
		r := httptest.NewRequest(http.MethodPost, e.path, strings.NewReader(body))
		r.Header.Set("X-Hookflume-Attempt", "1")
		r.Header.Set("X-Hookflume-Timestamp", "1")
		r.Header.Set("X-Hookflume-Delivery-Id", event.DeliveryID(owner.name, eventID(seq), e.id).String())
		r.Header.Set("X-Hookflume-Signature", signature(secret, "1", []byte(body)))
		l.ServeHTTP(httptest.NewRecorder(), r)
	}
	inOrder, oddOnly := owner.endpoints[0], owner.endpoints[1]
	for _, seq := range []int{0, 0, 2, 1} {
		send(inOrder, owner, seq, "right")
	}
	send(inOrder, stranger, 3, "right")
	send(inOrder, owner, 3, "wrong")
	send(inOrder, owner, 4, "right")
	send(oddOnly, owner, 0, "right")
	send(oddOnly, owner, 1, "right")

	want := tally{owed: 6, delivered: 4, missing: 2, requests: 5, repeats: 1, misrouted: 4, outOfOrder: 1}
	if got := l.total(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
