package history

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestRecovery(t *testing.T) {
	t.Parallel()
	s, ctx, endpoint := newStore(t), t.Context(), endpointID(1)
	exhaustedOf := func(t *testing.T, tenant string, epoch uint32) (ids []string) {
		check(t, s.EachExhausted(ctx, tenant, endpoint, epoch, func(d Delivery, e *record.Event) error {
			equal(t, "status", d.Status, Exhausted)
			if e == nil {
				ids = append(ids, d.EventID+" without payload")
				return nil
			}
			equal(t, "payload", bytes.Contains(e.GetData(), []byte(d.EventID)), true)
			ids = append(ids, e.GetId())
			return nil
		}))
		return ids
	}
	missedOf := func(t *testing.T, tenant string, epoch uint32, since, until time.Time) (ids []string) {
		check(t, s.EachMissed(ctx, tenant, endpoint, epoch, since, until, func(e *record.Event) error {
			ids = append(ids, e.GetId())
			return nil
		}))
		return ids
	}

	t.Run("which ones", func(t *testing.T) {
		n := 0
		event := func(id string) *record.Event { n++; return newEvent("acme", id, time.Duration(n)*time.Second) }
		done, failed, stale, open := event("done"), event("failed"), event("stale"), event("open")
		unsent, expired, redone, replayed := event("unsent"), event("expired"), event("redone"), event("replayed")
		for range 2 {
			write(t, s,
				accepted(done, 0, endpoint), progress(done, endpoint, step{status: delivered, attempts: 1, code: 200}),
				accepted(failed, 1, endpoint), progress(failed, endpoint, step{status: exhausted, epoch: 1, attempts: 1, code: 400}),
				accepted(stale, 0, endpoint), accepted(open, 1, endpoint),
				accepted(unsent, 0, endpointID(2)), progress(unsent, endpointID(2), step{status: delivered, attempts: 1, code: 200}),
				progress(expired, endpoint, step{status: exhausted}),
				accepted(redone, 0, endpoint), progress(redone, endpoint, step{status: exhausted}),
				progress(redone, endpoint, step{status: pending, epoch: 1, ladder: 5}),
				accepted(replayed, 0), progress(replayed, endpoint, step{status: inFlight, epoch: 1, ladder: 5}),
				accepted(newEvent("globex", "foreign", 0), 0))
		}
		equal(t, "exhausted", exhaustedOf(t, "acme", 1), []string{"failed", "stale", "expired without payload"})
		equal(t, "exhausted in epoch 0", exhaustedOf(t, "acme", 0), []string{"failed", "expired without payload"})
		equal(t, "exhausted of another tenant", exhaustedOf(t, "globex", 1), nil)
		equal(t, "missed", missedOf(t, "acme", 1, time.Time{}, time.Time{}), []string{"failed", "stale", "unsent"})
		equal(t, "missed in a span", missedOf(t, "acme", 1, base.Add(3*time.Second), base.Add(5*time.Second)), []string{"stale"})

		stop := errors.New("stop")
		equal(t, "error", s.EachExhausted(ctx, "acme", endpoint, 1, func(Delivery, *record.Event) error { return stop }), stop)
		equal(t, "error", s.EachMissed(ctx, "acme", endpoint, 1, base, time.Time{}, func(*record.Event) error { return stop }), stop)
	})

	t.Run("each once and in order, past a page and the payload budget", func(t *testing.T) {
		var outcomes []*record.Outcome
		var want []string
		for i := range 2*recoveryPage + 500 {
			e := newEvent("many", fmt.Sprintf("%0128d", i), time.Duration(i/2100)*time.Millisecond)
			if i < 20 {
				e.Data = append(e.Data, bytes.Repeat([]byte(" "), 500<<10)...)
			}
			outcomes = append(outcomes, accepted(e, 0, endpoint))
			if i%100 == 99 {
				outcomes = append(outcomes, progress(e, endpoint, step{status: delivered, attempts: 1, code: 200}))
			} else {
				want = append(want, e.GetId())
			}
		}
		write(t, s, outcomes...)
		write(t, s, outcomes[len(outcomes)/3:]...)
		equal(t, "exhausted", exhaustedOf(t, "many", 1), want)
		equal(t, "missed", missedOf(t, "many", 1, base, time.Time{}), want)
	})
}

func TestFitBudget(t *testing.T) {
	t.Parallel()
	half, over := sizedKey{bytes: payloadBudget / 2}, sizedKey{bytes: payloadBudget + 1}
	equal(t, "of three halves", fitBudget([]sizedKey{half, half, half}), 2)
	equal(t, "of one too large", fitBudget([]sizedKey{over, half}), 1)
}
