package send

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"time"
)

const (
	firstBackoff    = 200 * time.Millisecond
	longestBackoff  = 5 * time.Second
	maxResponseSize = 1 << 20
)

type client struct {
	http     *http.Client
	url      string
	key      string
	tenant   string
	retryFor time.Duration
	notices  io.Writer
}

// busyError is a failure that may pass. The batch may have been published all the same.
type busyError struct {
	err        error
	retryAfter time.Duration
}

func (e busyError) Error() string { return e.err.Error() }

func (e busyError) Unwrap() error { return e.err }

// publish sends a batch until it is accepted, refused, or out of time, and returns its IDs.
func (c *client) publish(ctx context.Context, b *batch) ([]string, error) {
	deadline := time.Now().Add(c.retryFor)
	for backoff := firstBackoff; ; backoff = min(2*backoff, longestBackoff) {
		ids, err := c.post(ctx, b)
		busy, isBusy := errors.AsType[busyError](err)
		if !isBusy {
			return ids, err
		}
		wait := max(backoff, busy.retryAfter)
		if ctx.Err() != nil || time.Until(deadline) < wait {
			return nil, fmt.Errorf("%s: gave up on the batch that starts here, which may or may not be published: %w",
				b.entries[0].position(), err)
		}
		fmt.Fprintf(c.notices, "%v; trying again in %s\n", err, wait)
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

func (c *client) post(ctx context.Context, b *batch) ([]string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url, bytes.NewReader(b.body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+c.key)
	req.Header.Set("Content-Type", "application/x-ndjson")
	if c.tenant != "" {
		req.Header.Set("X-Tenant", c.tenant)
	}
	if b.idempotencyKey != "" {
		req.Header.Set("Idempotency-Key", b.idempotencyKey)
	}
	resp, err := c.http.Do(req)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, http.ErrSchemeMismatch) {
		return nil, err
	}
	if err != nil {
		return nil, busyError{err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxResponseSize))
	if err != nil {
		return nil, busyError{err: fmt.Errorf("read the API's answer: %w", err)}
	}
	return readAnswer(resp, body, b)
}

func readAnswer(resp *http.Response, body []byte, b *batch) ([]string, error) {
	var answer struct {
		IDs     []string `json:"ids"`
		Message string   `json:"message"`
	}
	if json.Unmarshal(body, &answer) != nil || answer.Message == "" {
		answer.Message = "that response is not from Hookflume's API; check --url"
	}
	switch resp.StatusCode {
	case http.StatusAccepted:
		if len(answer.IDs) == len(b.entries) {
			return answer.IDs, nil
		}
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return nil, busyError{fmt.Errorf("the API answered %s: %s", resp.Status, answer.Message), retryAfter(resp.Header)}
	}
	position, message := locate(answer.Message, b)
	return nil, fmt.Errorf("%s: the API answered %s: %s", position, resp.Status, message)
}

// eventPrefix is how the API starts a message about one event of a request.
var eventPrefix = regexp.MustCompile(`^event (\d+)(?:, line \d+)?: `)

// locate trades the place in the request that a message names for the place in the user's file.
func locate(message string, b *batch) (position, rest string) {
	if m := eventPrefix.FindStringSubmatch(message); m != nil {
		if n, err := strconv.Atoi(m[1]); err == nil && n >= 1 && n <= len(b.entries) {
			return b.entries[n-1].position(), message[len(m[0]):]
		}
	}
	if len(b.entries) == 1 {
		return b.entries[0].position(), message
	}
	return b.entries[0].position() + " and on", message
}

func retryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return time.Until(date)
	}
	return 0
}
