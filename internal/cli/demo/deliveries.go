package demo

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

const events = `{"id":"evt_1","type":"upload.completed","data":{"file":"march.csv","rows":1200}}
{"id":"evt_2","type":"invoice.paid","data":{"invoice":"in_42","amount":19.90}}`

type receiver struct {
	name, events string
	// failsOnce answers 503 to every first attempt.
	failsOnce bool
	// expects lists the requests that it must get, as event ID and attempt.
	expects []string
}

type request struct {
	receiver string
	header   http.Header
	body     []byte
	status   int
	verified error
}

// deliver shows events reaching receivers, and returns how many requests that took.
func deliver(ctx context.Context, out io.Writer, api apiclient.Client) (int, error) {
	receivers := []receiver{
		{name: "warehouse", events: "upload.*", expects: []string{"evt_1/1"}},
		{name: "audit", events: "*", expects: []string{"evt_1/1", "evt_2/1"}},
		{name: "billing", events: "invoice.paid", failsOnce: true, expects: []string{"evt_2/1", "evt_2/2"}},
	}
	ctx, cancel := context.WithCancel(ctx)
	var servers []*httptest.Server
	defer func() {
		cancel()
		for _, server := range servers {
			server.Close()
		}
	}()

	fmt.Fprintf(out, "\nTenant %s registers three endpoints. Each is pinged first.\n", api.Tenant)
	requests, expected := make(chan request), map[string]bool{}
	for _, r := range receivers {
		secret := keyring.Generate()
		server := httptest.NewServer(r.handler(ctx, secret, requests))
		servers = append(servers, server)
		created, err := api.CreateEndpoint(ctx, apiclient.NewEndpoint{URL: server.URL + "/" + r.name, Events: []string{r.events}, Secret: secret})
		if err != nil {
			return 0, err
		}
		fmt.Fprintf(out, "  %-10s %-13s %s  %s\n", r.name, r.events, created.ID, created.URL)
		for _, attempt := range r.expects {
			expected[r.name+"/"+attempt] = true
		}
	}

	fmt.Fprintf(out, "\nA service publishes two events.\n  %s\n\nThe receivers get:\n", strings.ReplaceAll(events, "\n", "\n  "))
	published, total := time.Now(), len(expected)
	if _, err := api.Publish(ctx, []byte(events)); err != nil {
		return 0, err
	}
	for len(expected) > 0 {
		select {
		case <-ctx.Done():
			return 0, fmt.Errorf("%d of %d requests never came: %w", len(expected), total, ctx.Err())
		case r := <-requests:
			attempt := r.header.Get("X-Hookflume-Attempt")
			key := r.receiver + "/" + r.header.Get("X-Hookflume-Event-Id") + "/" + attempt
			if r.verified != nil {
				return 0, fmt.Errorf("the signature of %s is wrong: %w", key, r.verified)
			}
			if !expected[key] {
				return 0, fmt.Errorf("%s should not have been sent", key)
			}
			delete(expected, key)
			fmt.Fprintf(out, "  +%.2fs %-10s attempt %s, signature verified, answered %d%s\n         X-Hookflume-Signature: %s\n         %s\n",
				time.Since(published).Seconds(), r.receiver, attempt, r.status, remark(r.status, attempt), r.header.Get("X-Hookflume-Signature"), r.body)
		}
	}
	return total, nil
}

func remark(status int, attempt string) string {
	switch {
	case status != http.StatusOK:
		return ": a failure, which goes to the 1s tier"
	case attempt != "1":
		return ": the retry"
	}
	return ""
}

func (r receiver) handler(ctx context.Context, secret string, requests chan<- request) http.HandlerFunc {
	return func(w http.ResponseWriter, incoming *http.Request) {
		body, err := io.ReadAll(io.LimitReader(incoming.Body, 1<<20))
		if err != nil || incoming.Header.Get("X-Hookflume-Event") == "webhook.ping" {
			return
		}
		status := http.StatusOK
		if r.failsOnce && incoming.Header.Get("X-Hookflume-Attempt") == "1" {
			status = http.StatusServiceUnavailable
		}
		w.WriteHeader(status)
		select {
		case requests <- request{r.name, incoming.Header.Clone(), body, status, listen.Verify(incoming.Header, body, secret, time.Now())}:
		case <-ctx.Done():
		}
	}
}
