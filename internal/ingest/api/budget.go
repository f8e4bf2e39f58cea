package api

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	// smallBody is what a request may hold without asking, so that no large upload ever delays a small one.
	smallBody = 64 << 10
	// largeBodies is the bytes that all larger requests hold together.
	largeBodies = 3 * event.MaxRequestSize
	// largeEvents is the events that they hold together, since a tiny one takes twenty times its text once it is read.
	// A request with more than this runs alone.
	largeEvents = 250_000
	// budgetTimeout leaves Kafka a part of PublishTimeout.
	budgetTimeout = 5 * time.Second
)

// bodyBudget bounds the memory of publishing. A request that does not fit waits with its body unread.
type bodyBudget struct{ bytes, events *semaphore.Weighted }

func newBodyBudget() bodyBudget {
	return bodyBudget{bytes: semaphore.NewWeighted(largeBodies), events: semaphore.NewWeighted(largeEvents)}
}

// heldBody is a decompressed body and its share of the budget.
type heldBody struct {
	text          []byte
	waited        time.Duration
	budget        bodyBudget
	bytes, events int64
}

func (h heldBody) release() {
	if h.bytes > 0 {
		h.budget.bytes.Release(h.bytes)
		h.budget.events.Release(h.events)
	}
}

// read returns an *event.Error or a *manage.Error, or else a body that must be released.
func (b bodyBudget) read(r *http.Request) (heldBody, error) {
	expected := r.ContentLength
	if expected < 0 || expected > event.MaxRequestSize {
		expected = event.MaxRequestSize
	}
	headSize := int64(smallBody)
	if r.ContentLength >= smallBody {
		headSize = bytes.MinRead // it is known to be large, so it waits with next to nothing
	}
	head := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), headSize)+bytes.MinRead))
	if _, err := head.ReadFrom(io.LimitReader(r.Body, headSize)); err != nil {
		return heldBody{}, unreadable()
	}
	encoding := r.Header.Get("Content-Encoding")
	if encoding != "" || bytes.HasPrefix(head.Bytes(), []byte("\x1f\x8b")) {
		expected = event.MaxRequestSize
	} else if int64(head.Len()) < headSize {
		return heldBody{text: head.Bytes()}, nil
	}

	return b.readLarge(r.Context(), io.MultiReader(head, r.Body), encoding, expected)
}

func (b bodyBudget) readLarge(ctx context.Context, body io.Reader, encoding string, expected int64) (heldBody, error) {
	held := heldBody{budget: b}
	wait := func(of *semaphore.Weighted, n int64) error {
		began := time.Now()
		ctx, cancel := context.WithTimeout(ctx, budgetTimeout-held.waited)
		defer cancel()
		if of.Acquire(ctx, n) != nil {
			return manage.Unavailable("this server is busy with other large requests; try again, or send fewer events at once")
		}
		held.waited += time.Since(began)
		return nil
	}
	if err := wait(b.bytes, expected); err != nil {
		return heldBody{}, err
	}
	text, err := event.ReadBody(body, encoding)
	if err != nil {
		b.bytes.Release(expected)
		if !errors.As(err, new(*event.Error)) {
			err = unreadable()
		}
		return heldBody{}, err
	}
	if len(text) < smallBody {
		b.bytes.Release(expected)
		held.text = text
		return held, nil
	}
	held.text, held.bytes = text, min(int64(len(text)), expected)
	b.bytes.Release(expected - held.bytes)
	// Every event opens with a brace, so this count is never too low.
	held.events = int64(min(bytes.Count(text, []byte("{")), largeEvents))
	if err := wait(b.events, held.events); err != nil {
		b.bytes.Release(held.bytes)
		return heldBody{}, err
	}
	return held, nil
}
