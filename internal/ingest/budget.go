package ingest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/hookflume/hookflume/internal/event"
	"github.com/hookflume/hookflume/internal/manage"
)

const (
	// smallBody is what a request may hold without asking, so that no large upload ever delays a small one.
	smallBody = 64 << 10
	// largeBodies is what all larger requests hold together. Their events and records take a few times as much.
	largeBodies = 3 * event.MaxRequestSize
	// budgetTimeout leaves Kafka a part of publishTimeout.
	budgetTimeout = 5 * time.Second
)

// bodyBudget bounds the memory of publishing. A request that does not fit waits with its body unread.
type bodyBudget struct{ bytes *semaphore.Weighted }

func newBodyBudget() bodyBudget { return bodyBudget{semaphore.NewWeighted(largeBodies)} }

// heldBody is a decompressed body and its share of the budget.
type heldBody struct {
	text   []byte
	waited time.Duration
	budget bodyBudget
	share  int64
}

func (h heldBody) release() {
	if h.share > 0 {
		h.budget.bytes.Release(h.share)
	}
}

// read returns an *event.Error or a *manage.Error, or else a body that must be released.
func (b bodyBudget) read(r *http.Request) (heldBody, error) {
	expected := r.ContentLength
	if expected < 0 || expected > event.MaxRequestSize {
		expected = event.MaxRequestSize
	}
	head := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), smallBody)+bytes.MinRead))
	if _, err := head.ReadFrom(io.LimitReader(r.Body, smallBody)); err != nil {
		return heldBody{}, unreadable()
	}
	encoding := r.Header.Get("Content-Encoding")
	if encoding != "" || bytes.HasPrefix(head.Bytes(), []byte("\x1f\x8b")) {
		expected = event.MaxRequestSize
	} else if head.Len() < smallBody {
		return heldBody{text: head.Bytes()}, nil
	}

	began := time.Now()
	ctx, cancel := context.WithTimeout(r.Context(), budgetTimeout)
	defer cancel()
	if b.bytes.Acquire(ctx, expected) != nil {
		return heldBody{}, manage.Unavailable("this server is busy with other large requests; try again, or send fewer events at once")
	}
	waited := time.Since(began)
	text, err := event.ReadBody(io.MultiReader(head, r.Body), encoding)
	share := min(int64(len(text)), expected)
	b.bytes.Release(expected - share)
	if err != nil && !errors.As(err, new(*event.Error)) {
		err = unreadable()
	}
	return heldBody{text: text, waited: waited, budget: b, share: share}, err
}
