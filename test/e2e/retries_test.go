package e2e_test

import (
	"context"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestLadder(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "kcat")
	p := start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1s,2s,3s,4s,5s"})
	acme := p.tenant(t, "acme")
	healthy := acme.listen(settings{Events: []string{"upload.completed", "upload.*"}}, accept)
	failing := acme.listen(settings{Events: []string{"upload.*"}}, always(http.StatusInternalServerError))
	refusing := acme.listen(settings{}, always(http.StatusNotFound))
	unsubscribed := acme.listen(settings{Events: []string{"invoice.*", "upload.started"}}, accept)
	foreign := p.tenant(t, "globex").listen(settings{}, accept)

	p.kcat(t, acme.event("evt"), "-k", "acme")
	got := failing.await(6)
	exhausted := failing.awaitDeliveries("exhausted", 1)[0]
	p.settle(t)

	inOrder(t, "the endpoint that answers 200", healthy.log(), "evt/1")
	inOrder(t, "the endpoint that answers 500", failing.log(), "evt/1", "evt/2", "evt/3", "evt/4", "evt/5", "evt/6")
	inOrder(t, "the endpoint that answers 404", refusing.log(), "evt/1")
	inOrder(t, "the endpoint of other types", unsubscribed.log())
	inOrder(t, "the other tenant's endpoint", foreign.log())
	var lateness []time.Duration
	for i, r := range got {
		equal(t, "the delivery's ID", r.deliveryID(), exhausted.ID)
		equal(t, "Stripe's verdict", r.stripeAccepts(failing.Secret), true)
		equal(t, "Stripe's verdict with another endpoint's secret", r.stripeAccepts(healthy.Secret), false)
		if i > 0 {
			due := got[i-1].at.Add(time.Duration(i) * time.Second)
			notBefore(t, r, due)
			lateness = append(lateness, r.at.Sub(due).Round(time.Millisecond))
		}
	}
	t.Logf("lateness of the five retries: %v", lateness)

	rows := func(h *hook) []string {
		return p.query(t, `SELECT concatWithSeparator(' ', tenant, event_id, event_type, attempt, status_code, outcome)
			FROM attempts WHERE endpoint_id = ? ORDER BY attempted_at`, h.ID)
	}
	const of = "acme evt upload.completed "
	inOrder(t, "rows for 200", rows(healthy), of+"1 200 delivered")
	inOrder(t, "rows for 404", rows(refusing), of+"1 404 exhausted")
	inOrder(t, "rows for 500", rows(failing),
		of+"1 500 retry", of+"2 500 retry", of+"3 500 retry", of+"4 500 retry", of+"5 500 retry", of+"6 500 exhausted")
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	askFor := func(retryAfter func(request) string) answer {
		return func(w http.ResponseWriter, r request) {
			if r.number == 1 {
				w.Header().Set("Retry-After", retryAfter(r))
				w.WriteHeader(http.StatusTooManyRequests)
			}
		}
	}
	date := func(r request) time.Time { return r.at.Add(3 * time.Second).Truncate(time.Second) }
	acme := start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "200ms,3s,2m,1h"}).tenant(t, "acme")
	seconds := acme.listen(settings{}, askFor(func(request) string { return "120" }))
	huge := acme.listen(settings{}, askFor(func(request) string { return "1000000000000" }))
	rubbish := acme.listen(settings{}, askFor(func(request) string { return "soon" }))
	dated := acme.listen(settings{}, askFor(func(r request) string { return date(r).UTC().Format(http.TimeFormat) }))
	acme.publish("evt")

	for h, wait := range map[*hook]time.Duration{seconds: 2 * time.Minute, huge: time.Hour} {
		d := h.awaitRetry()
		if got := d.NextRetryAt.Sub(d.LastAttemptAt); got < wait || got > wait+time.Minute {
			t.Errorf("the retry is due after %s, want %s", got, wait)
		}
	}
	got := dated.await(2)
	notBefore(t, got[1], date(got[0]))
	rubbish.awaitDeliveries("delivered", 1)
	inOrder(t, "after 120", seconds.log(), "evt/1")
	inOrder(t, "after 10^12", huge.log(), "evt/1")
	inOrder(t, "whether rubbish led to the first tier", acme.query(t, `SELECT toString(count()) FROM delivery_log
		WHERE endpoint_id = ? AND is_attempt AND status = 'pending'
			AND dateDiff('microsecond', attempted_at, next_retry_at) - duration_micros < 3000000`, rubbish.ID), "1")
}

// The deliverer is stricter than ingest here, so endpoints pass their pings and then cannot be reached.
func TestUnreachableReceivers(t *testing.T) {
	t.Parallel()
	untrusted := unstartedReceiver(t, accept)
	untrusted.server.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.server.StartTLS()
	authority := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: untrusted.server.Certificate().Raw}), 0o600))

	p := install(t, daemon.Variables{"HOOKFLUME_ALLOW_HOSTS": "*.example.com"})
	p.Run(t, "fanout", "deliverer", "retrier", "recorder")
	p.set("HOOKFLUME_EGRESS_CA_FILE", authority)
	p.set("HOOKFLUME_ALLOW_HOSTS", "*.example.com,"+stack.Loopback)
	p.Run(t, "ingest")
	acme := p.tenant(t, "acme")
	at := func(host string, r *receiver) *hook {
		names.add(host)
		return acme.register(settings{URL: strings.Replace(r.server.URL, "127.0.0.1", host, 1)}, r)
	}
	kinds := map[string]*hook{
		"dns":        at("forgotten.example.com", newReceiver(t, accept)),
		"connection": at("closed.example.com", newReceiver(t, accept)),
		"tls":        at("untrusted.example.com", untrusted),
		"unsafe_url": at("[::ffff:127.0.0.1]", newReceiver(t, accept)),
	}
	names.remove("forgotten.example.com")
	must(t, kinds["connection"].server.Listener.Close()) // the ping's connection stays open, and keeps the port from others
	acme.publish("evt")

	for kind, h := range kinds {
		want := []string{"6 0 exhausted " + kind}
		for number := 5; number > 0; number-- {
			want = append(want, fmt.Sprintf("%d 0 retry %s", number, kind))
		}
		inOrder(t, "attempts", each(acme.awaitAttempts(h.awaitDeliveries("exhausted", 1)[0], 6), attempt.String), want...)
		inOrder(t, "requests despite "+kind, h.log())
	}
	equal(t, "connections to the unsafe URL, the ping's included", kinds["unsafe_url"].connections.Load(), 1)
}

func TestAnOutcomeThatCannotBeWrittenKeepsItsOffset(t *testing.T) {
	t.Parallel()
	testenv.NeedApacheKafka(t)
	p := install(t, daemon.Variables{"HOOKFLUME_PARTITIONS": "1"})
	p.Run(t, "ingest", "fanout", "recorder")
	acme := p.tenant(t, "acme")
	h := acme.listen(settings{}, func(w http.ResponseWriter, r request) {
		if r.attempt() == "1" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	acme.publish("evt")
	d := h.awaitDeliveries("pending", 1)[0]

	p.limitRecords(t, p.topics.Outcomes(), 20)
	doomed, err := stack.Start(context.WithoutCancel(t.Context()), p.Variables, zerolog.Nop(), nil, "deliverer")
	must(t, err)
	select {
	case <-doomed.Ending():
	case <-time.After(time.Minute):
	}
	if err := doomed.Stop(); err == nil || !strings.Contains(err.Error(), p.topics.Outcomes()) {
		t.Fatalf("the deliverer stopped with %v, want an error that names the topic", err)
	}
	inOrder(t, "requests so far", h.log(), "evt/1")
	equal(t, "deliveries left for the next owner", p.unread(t, "deliverer", p.ends(t, p.topics.Deliveries())), 1)

	p.limitRecords(t, p.topics.Outcomes(), 1<<20)
	p.Run(t, "deliverer", "retrier")
	h.awaitDeliveries("delivered", 1)
	p.settle(t)
	attempts := each(acme.awaitAttempts(d, 2), attempt.String)
	equal(t, "the last attempt", attempts[0], "2 200 delivered")
	// The first deliverer wrote its retry, which can start before the repeat of the first attempt does.
	if !slices.Contains(attempts, "1 500 retry http_status") {
		t.Errorf("history lacks the first attempt: %q", attempts)
	}
}

// limitRecords makes the broker refuse larger writes to the topic.
func (p *pipeline) limitRecords(t *testing.T, topic string, bytes int) {
	t.Helper()
	const name = "max.message.bytes"
	limit := strconv.Itoa(bytes)
	_, err := p.admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: name, Value: &limit}}, topic)
	must(t, err)
	testenv.Eventually(t, "the broker to apply the limit", func() bool {
		described, err := p.admin.DescribeTopicConfigs(t.Context(), topic)
		must(t, err)
		for _, config := range described[0].Configs {
			if config.Key == name {
				return config.MaybeValue() == limit
			}
		}
		return false
	})
}
