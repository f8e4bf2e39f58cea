package api

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

func TestLargeBodiesWaitUnreadAndSmallOnesPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget, largest := newBodyBudget(), strings.Repeat(" ", event.MaxRequestSize)
		read := func(body *strings.Reader) (heldBody, error) {
			return budget.read(httptest.NewRequest(http.MethodPost, "/", body))
		}
		var held heldBody
		var err error
		for range largeBodies / event.MaxRequestSize {
			if held, err = read(strings.NewReader(largest)); err != nil {
				t.Fatal(err)
			}
		}
		extra := strings.NewReader(largest)
		if _, err := read(extra); manage.AsError(err).Status != http.StatusServiceUnavailable || len(largest)-extra.Len() > 1<<10 {
			t.Errorf("past the budget: %v, with %d bytes read", err, len(largest)-extra.Len())
		}
		if small, err := read(strings.NewReader("{}")); err != nil || string(small.text) != "{}" {
			t.Errorf("a small body: %q, %v", small.text, err)
		}
		held.release()
		if next, err := read(strings.NewReader(largest)); err != nil || len(next.text) != len(largest) {
			t.Errorf("after a release: %d bytes, %v", len(next.text), err)
		}
	})
}

func TestARequestOfVeryManyEventsRunsAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := newBodyBudget()
		read := func() (heldBody, error) {
			return budget.read(httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("{}", 2*largeEvents))))
		}
		first, err := read()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := read(); manage.AsError(err).Status != http.StatusServiceUnavailable {
			t.Errorf("a second one at once: %v", err)
		}
		first.release()
		if !budget.bytes.TryAcquire(largeBodies) || !budget.events.TryAcquire(largeEvents) {
			t.Error("a share was not given back")
		}
	})
}
