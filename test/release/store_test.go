package release_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

const (
	// retryTier is long enough that a retry is still waiting when the release stops.
	retryTier   = 10 * time.Second
	backlogSize = 20
	// The tenant settled has only finished deliveries, so all that is shown of it must stay exactly as it is.
	// The tenant waiting has the retries and the backlog.
	settled, waiting = "settled", "waiting"
)

// endpoint is named after its path on the receiver.
type endpoint struct {
	tenant, id string
	brand      string
	// secrets must each sign every request.
	secrets []string
}

func (e *endpoint) path() string { return "/webhooks/" + e.id }

// stored is what a user put into the release, and would have kept of its answers.
type stored struct {
	receiver                           *receiver
	endpoints                          map[string]*endpoint
	tenantKey, producerKey, revokedKey string
	backlog                            []string // the notes, in order
}

type delivery struct {
	ID           string
	EventID      string `json:"event_id"`
	Status       string
	AttemptCount int `json:"attempt_count"`
}

func call[Answer any](t *testing.T, client apiclient.Client, method, path string, body any) (answer Answer) {
	t.Helper()
	must(t, client.Call(t.Context(), method, path, body, &answer))
	return answer
}

// publish sends an event whose ID is its note.
func publish(t *testing.T, client apiclient.Client, tenant, eventType, note string) {
	t.Helper()
	_, err := client.Publish(t.Context(), fmt.Appendf(nil,
		`{"tenant": %q, "type": %q, "id": %q, "data": {"note": %[3]q, "rows": 12345678901234567890, "text": "é\u0000"}}`, tenant, eventType, note))
	must(t, err)
}

func store(t *testing.T, in *installation) *stored {
	t.Helper()
	s := &stored{receiver: newReceiver(t), endpoints: map[string]*endpoint{}}
	s.storeCatalogueAndKeys(t, in.admin)
	s.storeEndpoints(t, in.admin)
	s.storeHistory(t, in)

	must(t, in.kafka(t).ProduceSync(t.Context(),
		&kgo.Record{Topic: in.variables["HOOKFLUME_TOPIC_PREFIX"] + ".events", Key: []byte(settled), Value: []byte("not an event")}).FirstErr())
	testenv.Eventually(t, "the dead letter", func() bool { return len(deadLetters(t, in)) == 1 })

	s.storeUnfinished(t, in)
	return s
}

func (s *stored) storeCatalogueAndKeys(t *testing.T, admin apiclient.Client) {
	for _, put := range [][2]string{
		// The grace is the release's default, spelt out: it must stay when the default changes.
		{"/profiles/explicit", `{"base": "default", "brand": "Acme", "user_agent": "Acme/2", "timeout": "25s", "disable_grace": "10m"}`},
		{"/profiles/patient", `{"base": "default", "brand": "Patient", "max_attempts": 50, "timeout": "25s", "disable_after": 100000}`},
		{"/event-types/upload.done", `{"description": "An upload is done.", "default": true, "schema": {"type": "object", "required": ["rows"]}}`},
		{"/event-types/job.retried", `{}`},
		{"/event-types/job.queued", `{}`},
		{"/tenants/" + settled, `{"name": "Settled & Söhne", "profile": "standard"}`},
		{"/tenants/" + waiting, `{"name": "Waiting", "profile": "patient"}`},
	} {
		must(t, admin.Call(t.Context(), "PUT", put[0], put[1], nil))
	}
	type key struct{ ID, Key string }
	forTenant := `{"tenant": "` + settled + `", "scopes": ["webhooks:read"]}`
	s.tenantKey = call[key](t, admin, "POST", "/keys", forTenant).Key
	s.producerKey = call[key](t, admin, "POST", "/keys", `{"scopes": ["events:publish"]}`).Key
	revoked := call[key](t, admin, "POST", "/keys", forTenant)
	must(t, admin.Call(t.Context(), "DELETE", "/keys/"+revoked.ID, nil, nil))
	s.revokedKey = revoked.Key
}

func (s *stored) storeEndpoints(t *testing.T, admin apiclient.Client) {
	create := func(tenant, name, brand string, settings apiclient.NewEndpoint) *endpoint {
		if settings.URL == "" {
			settings.URL = s.receiver.URL + "/" + name
		}
		created, err := admin.For(tenant).CreateEndpoint(t.Context(), settings)
		must(t, err)
		s.endpoints[name] = &endpoint{tenant: tenant, id: created.ID, brand: brand, secrets: []string{created.Secret}}
		return s.endpoints[name]
	}
	// An endpoint keeps the profile that its tenant had when it was created.
	create(settled, "standard", "", apiclient.NewEndpoint{})
	must(t, admin.Call(t.Context(), "PUT", "/tenants/"+settled, `{"profile": "explicit"}`, nil))

	create(settled, "credentials", "Acme", apiclient.NewEndpoint{
		URL: strings.Replace(s.receiver.URL, "//", "//us%40er:p%3Ass%2Fword@", 1) + credentialsURI, Secret: "a secret of the user's own",
	})
	create(settled, "headers", "Acme", apiclient.NewEndpoint{
		Headers: map[string]string{"X-Team": "payments", "Authorization": "Bearer receiver-token"}, Description: "With <headers> & limits",
		Events: []string{"upload.*"}, Filter: `data.note != "filtered"`, RateLimit: 50, MaxConcurrency: 3,
	})
	rotating := create(settled, "rotating", "Acme", apiclient.NewEndpoint{})
	rotated := call[struct{ Secret string }](t, admin.For(settled), "POST", rotating.path()+"/rotate-secret", `{"grace": "24h"}`)
	rotating.secrets = append(rotating.secrets, rotated.Secret)
	create(settled, "exhausted", "Acme", apiclient.NewEndpoint{})
	must(t, admin.For(settled).Call(t.Context(), "PATCH", create(settled, "inactive", "Acme", apiclient.NewEndpoint{}).path(), `{"is_active": false}`, nil))

	create(waiting, "retrying", "Patient", apiclient.NewEndpoint{Events: []string{"job.retried"}})
	create(waiting, "ordered", "Patient", apiclient.NewEndpoint{Events: []string{"job.queued"}, Ordered: true})
}

const credentialsURI = "/credentials/T0KEN?token=s3cr%2Bt&team=1"

// healthy are the endpoints that accept everything.
var healthy = []string{"standard", "credentials", "headers", "rotating"}

func (s *stored) storeHistory(t *testing.T, in *installation) {
	s.receiver.answer("exhausted", http.StatusBadRequest)
	publish(t, in.admin, settled, "upload.done", "before")
	for _, name := range healthy {
		s.awaitDeliveries(t, in, name, "delivered", 1)
	}
	s.awaitDeliveries(t, in, "exhausted", "exhausted", 1)
	// Health is written a little later.
	for _, name := range append([]string{"exhausted"}, healthy...) {
		testenv.Eventually(t, "the health of "+name, func() bool {
			shown := s.show(t, in, name)
			return shown.Backlog == 0 && (shown.LastSuccessAt != nil || shown.ConsecutiveFailures > 0)
		})
	}
}

var retried = []string{"retry-1", "retry-2", "retry-3"}

func (s *stored) storeUnfinished(t *testing.T, in *installation) {
	s.receiver.answer("ordered", http.StatusInternalServerError)
	for n := range backlogSize {
		s.backlog = append(s.backlog, fmt.Sprint("queued-", n))
		publish(t, in.admin, waiting, "job.queued", s.backlog[n])
	}
	testenv.Eventually(t, "the backlog", func() bool { return s.show(t, in, "ordered").Backlog >= backlogSize-1 })

	s.receiver.answer("retrying", http.StatusInternalServerError)
	for _, note := range retried {
		publish(t, in.admin, waiting, "job.retried", note)
	}
	testenv.Eventually(t, "the retries to be waiting", func() bool {
		failed := 0
		for _, d := range s.deliveries(t, in, "retrying", "pending") {
			failed += min(d.AttemptCount, 1)
		}
		return failed == len(retried)
	})
}

func (s *stored) show(t *testing.T, in *installation, name string) apiclient.Endpoint {
	t.Helper()
	e := s.endpoints[name]
	return call[apiclient.Endpoint](t, in.admin.For(e.tenant), "GET", e.path(), nil)
}

func (s *stored) deliveries(t *testing.T, in *installation, name, status string) []delivery {
	t.Helper()
	e := s.endpoints[name]
	return call[[]delivery](t, in.admin.For(e.tenant), "GET", e.path()+"/deliveries?limit=100&status="+status, nil)
}

func (s *stored) awaitDeliveries(t *testing.T, in *installation, name, status string, count int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("%d deliveries of %s to be %s, in %s", count, name, status, in.build.name), func() bool {
		return len(s.deliveries(t, in, name, status)) == count
	})
}
