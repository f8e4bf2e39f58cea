package send

import (
	"context"
	"io"
	"iter"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	maxBatchEvents = 1000
	maxBatchBytes  = 2 << 20
	// linger is how long a batch waits to fill, so that events on a slow pipe still go out promptly.
	linger = 100 * time.Millisecond
	// readAhead events of at most 512 KiB wait while a batch is being sent.
	readAhead = 32
)

// batch is one request. Every event in it has an ID, which is what makes sending it again safe.
type batch struct {
	body []byte
	// entries are kept without their text, to say where a refused event came from.
	entries []entry
	// idempotencyKey is the ID of a lone event too near the size limit to have one put in.
	idempotencyKey string
}

// add appends an event, unless the batch must be sent first. An empty batch takes any event.
func (b *batch) add(e entry) bool {
	text, key := e.Text, ""
	if e.ID == "" {
		id := uuid.NewString()
		if text = e.WithID(id); len(text) > event.MaxSize {
			text, key = e.Text, id
		}
	}
	if len(b.entries) > 0 && (key != "" || len(b.body)+len(text) > maxBatchBytes) {
		return false
	}
	e.Text = nil
	b.body, b.entries, b.idempotencyKey = append(append(b.body, text...), '\n'), append(b.entries, e), key
	return true
}

func (b *batch) full() bool { return len(b.entries) == maxBatchEvents || b.idempotencyKey != "" }

// batches yields the files' events in order, and then the error that stopped the reading, if any.
// The caller cancels ctx to release the reader, which is not waited for: a read of standard input cannot be interrupted.
func batches(ctx context.Context, files []string, stdin io.Reader) iter.Seq2[*batch, error] {
	return func(yield func(*batch, error) bool) {
		entries := make(chan entry, readAhead)
		var readErr error // Set before entries is closed.
		go func() {
			defer close(entries)
			readErr = readFiles(ctx, files, stdin, entries)
		}()

		b := new(batch)
		var due <-chan time.Time
		flush := func() bool {
			ready := b
			b, due = new(batch), nil
			return len(ready.entries) == 0 || yield(ready, nil)
		}
		for going := true; going; {
			select {
			case <-ctx.Done():
				yield(nil, ctx.Err())
				return
			case <-due:
				going = flush()
			case e, open := <-entries:
				if !open {
					if flush() && readErr != nil {
						yield(nil, readErr)
					}
					return
				}
				for going && !b.add(e) {
					going = flush()
				}
				if b.full() {
					going = flush()
				} else if due == nil {
					due = time.After(linger)
				}
			}
		}
	}
}

func readFiles(ctx context.Context, files []string, stdin io.Reader, entries chan<- entry) error {
	for _, name := range files {
		err := readFile(name, stdin, func(e entry) error {
			select {
			case entries <- e:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}
