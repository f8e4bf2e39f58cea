// Package apiclient calls the HTTP API, for Hookflume's own commands and tests.
package apiclient

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const maxResponse = 32 << 20

// Client acts with one key. With the admin key, Tenant says for whom.
type Client struct {
	URL, Key, Tenant string
	// HTTP defaults to http.DefaultClient.
	HTTP *http.Client
	// Patience is how long a call goes on waiting when the key is over its rate limit.
	Patience time.Duration
}

// For returns a client that acts for a tenant.
func (c Client) For(tenant string) Client {
	c.Tenant = tenant
	return c
}

// Segment escapes an ID for a path, where dots alone would mean a folder.
func Segment(id string) string { return strings.ReplaceAll(url.PathEscape(id), ".", "%2E") }

// Error is an answer that is not a success.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"error"`
	Message string `json:"message"`

	retryAfter time.Duration
}

func (e *Error) Error() string { return fmt.Sprintf("%d %s: %s", e.Status, e.Code, e.Message) }

// Call sends a request to a path under /api/v1. A body of bytes or a string goes as it is, and any other as JSON.
// The answer is decoded into out, unless that is nil.
func (c Client) Call(ctx context.Context, method, path string, body, out any) error {
	_, err := c.patiently(ctx, method, path, body, out)
	return err
}

// List reads every page of a list.
func (c Client) List(ctx context.Context, path string) (all []json.RawMessage, err error) {
	for item, err := range c.Items(ctx, path, nil) {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}

// Items reads a list a page at a time, and ends after an error. Empty filters are left out.
func (c Client) Items(ctx context.Context, path string, filters map[string]string) iter.Seq2[json.RawMessage, error] {
	first := url.Values{"limit": {"100"}}
	for name, value := range filters {
		if value != "" {
			first.Set(name, value)
		}
	}
	return func(yield func(json.RawMessage, error) bool) {
		for query := first.Encode(); query != ""; {
			var page []json.RawMessage
			header, err := c.patiently(ctx, http.MethodGet, path+"?"+query, nil, &page)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, item := range page {
				if !yield(item, nil) {
					return
				}
			}
			next, _, _ := strings.Cut(header.Get("Link"), ">")
			_, query, _ = strings.Cut(next, "?")
		}
	}
}

// patiently repeats only a request that the rate limit refused, since that one has had no effect.
func (c Client) patiently(ctx context.Context, method, path string, body, out any) (http.Header, error) {
	for deadline := time.Now().Add(c.Patience); ; {
		header, err := c.exchange(ctx, method, path, body, out)
		refusal, ok := errors.AsType[*Error](err)
		if !ok || refusal.Status != http.StatusTooManyRequests {
			return header, err
		}
		wait := max(refusal.retryAfter, time.Second)
		if time.Until(deadline) < wait {
			return nil, err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c Client) exchange(ctx context.Context, method, path string, body, out any) (_ http.Header, err error) {
	var content []byte
	switch body := body.(type) {
	case nil:
	case []byte:
		content = body
	case string:
		content = []byte(body)
	default:
		if content, err = json.Marshal(body); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, c.URL+"/api/v1"+path, bytes.NewReader(content))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.Key)
	request.Header.Set("Content-Type", "application/json")
	if c.Tenant != "" {
		request.Header.Set("X-Tenant", c.Tenant)
	}
	client := c.HTTP
	if client == nil {
		client = http.DefaultClient
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxResponse))
	switch {
	case err != nil:
		return nil, err
	case response.StatusCode >= 300:
		seconds, _ := strconv.Atoi(response.Header.Get("Retry-After")) // 0 if there is none
		failure := &Error{Status: response.StatusCode, retryAfter: time.Duration(seconds) * time.Second}
		if json.Unmarshal(answer, failure) != nil {
			failure.Message = http.StatusText(response.StatusCode)
		}
		return nil, fmt.Errorf("%s %s: %w", method, path, failure)
	case out == nil:
		return response.Header, nil
	}
	return response.Header, json.Unmarshal(answer, out)
}

// NewEndpoint is the body of POST /webhooks.
type NewEndpoint struct {
	URL            string            `json:"url"`
	Events         []string          `json:"events,omitempty"`
	Description    string            `json:"description,omitempty"`
	Secret         string            `json:"secret,omitempty"`
	Headers        map[string]string `json:"headers,omitempty"`
	Filter         string            `json:"filter,omitempty"`
	RateLimit      float64           `json:"rate_limit,omitempty"`
	MaxConcurrency int               `json:"max_concurrency,omitempty"`
	Ordered        bool              `json:"ordered,omitempty"`
	Transform      string            `json:"transform,omitempty"`
	// These are objects, as the API has them.
	Auth  json.RawMessage `json:"auth,omitempty"`
	TLS   json.RawMessage `json:"tls,omitempty"`
	Batch json.RawMessage `json:"batch,omitempty"`
}

// Endpoint is an endpoint as the API shows it.
type Endpoint struct {
	NewEndpoint
	ID                  string     `json:"id"`
	IsActive            bool       `json:"is_active"`
	PublicKey           string     `json:"public_key"`
	ConsecutiveFailures int        `json:"consecutive_failures"`
	Backlog             int        `json:"backlog"`
	LastSuccessAt       *time.Time `json:"last_success_at"`
	SuspendedAt         *time.Time `json:"suspended_at"`
	DisablesAt          *time.Time `json:"disables_at"`
	LearnedRateLimit    float64    `json:"learned_rate_limit"`
	DisabledAt          *time.Time `json:"disabled_at"`
	DisabledReason      string     `json:"disabled_reason"`
}

// CreateEndpoint returns the endpoint with its secret.
func (c Client) CreateEndpoint(ctx context.Context, e NewEndpoint) (created Endpoint, err error) {
	err = c.Call(ctx, http.MethodPost, "/webhooks", e, &created)
	return created, err
}

// Publish sends one or more events, and returns their IDs.
func (c Client) Publish(ctx context.Context, events []byte) ([]string, error) {
	var answer struct {
		IDs []string `json:"ids"`
	}
	err := c.Call(ctx, http.MethodPost, "/events", events, &answer)
	return answer.IDs, err
}
