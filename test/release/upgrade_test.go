package release_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
)

var settings = daemon.Variables{"HOOKFLUME_PARTITIONS": "2", "HOOKFLUME_RETRY_TIERS": retryTier.String()}

func TestUpgradeKeepsEverything(t *testing.T) {
	t.Parallel()
	needBuilds(t)
	v := newData(t).With(settings)
	upgrade(t, startStages(t, &released, v, stack.Names()...), func() *installation {
		return startStages(t, &current, v, stack.Names()...)
	})
}

func TestReleasedDevFolderOpens(t *testing.T) {
	t.Parallel()
	needBuilds(t)
	dir := t.TempDir()
	old := startDev(t, &released, dir, settings.With(daemon.Variables{"HOOKFLUME_CACHE_DIR": releasedCache(t)}))
	if strings.Contains(old.log, "Fetching Postgres") {
		t.Errorf("the release did not take the Postgres that it was given:\n%s", old.log)
	}
	upgrade(t, old, func() *installation {
		major, err := os.ReadFile(filepath.Join(dir, "postgres", "home", "data", "PG_VERSION"))
		must(t, err)
		upgraded := startDev(t, &current, dir, settings)
		if !strings.Contains(upgraded.log, "Using Postgres "+strings.TrimSpace(string(major))) || strings.Contains(upgraded.log, "third party") {
			t.Errorf("dev should say that it uses an installed or conda-forge's Postgres %s, but says:\n%s", major, upgraded.log)
		}
		for name := range old.variables {
			if _, kept := upgraded.variables[name]; !kept {
				t.Errorf("%s is gone from the folder's env file", name)
			}
		}
		return upgraded
	})
}

func upgrade(t *testing.T, old *installation, startCurrent func() *installation) {
	s := store(t, old)
	checkSnapshot := s.snapshot(t, old)
	old.stop()

	in := startCurrent()
	checkSnapshot(in)
	s.checkKeysAndSchema(t, in)
	s.checkUnfinishedIsDelivered(t, in)
	s.checkNewEventsAreDelivered(t, in)
	in.stop()
	s.checkRequests(t)
}

func (s *stored) checkKeysAndSchema(t *testing.T, in *installation) {
	for what, c := range map[string]struct {
		key, method, path, body string
		want                    int
	}{
		"a tenant's key":              {s.tenantKey, "GET", s.endpoints["headers"].path(), "", http.StatusOK},
		"that key, for another":       {s.tenantKey, "GET", s.endpoints["ordered"].path(), "", http.StatusNotFound},
		"that key, beyond its scopes": {s.tenantKey, "DELETE", s.endpoints["headers"].path(), "", http.StatusForbidden},
		"a revoked key":               {s.revokedKey, "GET", "/webhooks", "", http.StatusUnauthorized},
		"data against its schema":     {s.producerKey, "POST", "/events", `{"tenant": "a", "type": "upload.done", "data": {}}`, http.StatusBadRequest},
	} {
		err := apiclient.Client{URL: in.admin.URL, Key: c.key}.Call(t.Context(), c.method, c.path, c.body, nil)
		got, refusal := http.StatusOK, new(apiclient.Error)
		if errors.As(err, &refusal) {
			got = refusal.Status
		} else {
			must(t, err)
		}
		if got != c.want {
			t.Errorf("%s gets %d (%v), want %d", what, got, err, c.want)
		}
	}
}

func (s *stored) checkUnfinishedIsDelivered(t *testing.T, in *installation) {
	if got := s.show(t, in, "ordered").Backlog; got < backlogSize-1 {
		t.Errorf("the backlog holds %d of its %d deliveries", got, backlogSize)
	}
	s.receiver.answer("retrying", http.StatusOK)
	s.receiver.answer("ordered", http.StatusOK)
	s.awaitDeliveries(t, in, "retrying", "delivered", len(retried))
	s.awaitDeliveries(t, in, "ordered", "delivered", backlogSize)
	if got := s.receiver.accepted("ordered"); !slices.Equal(got, s.backlog) {
		t.Errorf("the backlog arrived as %v", got)
	}

	// A retry goes on where it was: under the same ID, with the next number, and no sooner than it was due.
	last := map[string]request{}
	for _, got := range s.receiver.got("retrying") {
		if before, again := last[got.note]; again {
			number, _ := strconv.Atoi(before.header.Get("X-Patient-Attempt"))
			if got.header.Get("X-Patient-Delivery-Id") != before.header.Get("X-Patient-Delivery-Id") ||
				got.header.Get("X-Patient-Attempt") != strconv.Itoa(number+1) || got.at.Sub(before.at) < retryTier-100*time.Millisecond {
				t.Errorf("%s came with %v, and %s later with %v", got.note, before.header, got.at.Sub(before.at), got.header)
			}
		}
		last[got.note] = got
	}
}

func (s *stored) checkNewEventsAreDelivered(t *testing.T, in *installation) {
	s.receiver.answer("exhausted", http.StatusOK)
	must(t, in.admin.For(settled).Call(t.Context(), "POST", s.endpoints["exhausted"].path()+"/redeliver", `{}`, nil))
	producer := apiclient.Client{URL: in.admin.URL, Key: s.producerKey}
	// The first is a repeat of an event that the release took, and so must be dropped.
	for _, note := range []string{"before", "filtered", "after"} {
		publish(t, producer, settled, "upload.done", note)
	}
	for _, name := range append([]string{"exhausted"}, healthy...) {
		want := []string{"after", "before", "filtered"}
		if name == "headers" {
			want = want[:2]
		}
		s.awaitDeliveries(t, in, name, "delivered", len(want))
		if got := slices.Sorted(slices.Values(s.receiver.accepted(name))); !slices.Equal(got, want) {
			t.Errorf("%s accepted %v, want %v", name, got, want)
		}
	}
}

// checkRequests holds the requests of both builds to the same rules.
func (s *stored) checkRequests(t *testing.T) {
	if got := s.receiver.got("inactive"); len(got) > 0 {
		t.Errorf("the inactive endpoint got %s", got[0].body)
	}
	for name, e := range s.endpoints {
		bodies := map[string]string{}
		for _, got := range s.receiver.got(name) {
			for i, secret := range e.secrets {
				if !got.signedWith(secret, e.brand) {
					t.Errorf("%s got %s without a signature by its secret %d: %v", name, got.note, i+1, got.header)
				}
			}
			if first, again := bodies[got.note]; again && first != string(got.body) {
				t.Errorf("%s got %s, and later %s", name, first, got.body)
			}
			bodies[got.note] = string(got.body)
		}
	}
	for _, got := range s.receiver.got("credentials") {
		user, password, _ := (&http.Request{Header: got.header}).BasicAuth()
		if user != "us@er" || password != "p:ss/word" || got.uri != credentialsURI {
			t.Errorf("%s came to %s, as %q with the password %q", got.note, got.uri, user, password)
		}
	}
	for _, got := range s.receiver.got("headers") {
		for name, want := range map[string]string{"X-Team": "payments", "Authorization": "Bearer receiver-token", "User-Agent": "Acme/2"} {
			if got.header.Get(name) != want {
				t.Errorf("%s came with %s: %q, want %q", got.note, name, got.header.Get(name), want)
			}
		}
	}
}
