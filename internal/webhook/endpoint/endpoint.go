// Package endpoint knows what an endpoint is: its settings, what it subscribes to, its secrets and its health.
package endpoint

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// Endpoint is the configuration of one receiver. A zero time is one that has not happened.
type Endpoint struct {
	ID     uuid.UUID
	Tenant string
	// URL is masked, and so safe to show. SealedURL holds the whole of one that has anything to mask.
	URL         string
	SealedURL   []byte
	Description string
	Events      Subscriptions
	Profile     string
	// Sealed holds the Credentials.
	Sealed []byte
	Filter string
	// RateLimit is in requests a second; 0 is no limit.
	RateLimit float64
	// MaxConcurrency of 0 is the deliverer's default.
	MaxConcurrency int
	Ordered        bool
	// Transform is a CEL expression whose value is the body, or empty.
	Transform string
	Batch     Batch

	Active bool
	// Epoch rises on disable and delete, which ends every delivery that carries an earlier one.
	Epoch uint32
	// HealthResets rises when the failure count is cleared by request.
	HealthResets   uint32
	Start          Start
	VerifiedAt     time.Time
	DisabledAt     time.Time
	DisabledReason string
	CreatedAt      time.Time
	UpdatedAt      time.Time
	Deleted        bool
}

// Credentials are the parts of an endpoint that are stored encrypted, and never enter Kafka, ClickHouse or a log.
type Credentials struct {
	// URL is whole, as its owner gave it.
	URL     string
	Secrets profile.Secrets
	Headers map[string]string
	Auth    Auth
	TLS     TLS
}

// storedCredentials fixes the stored names, whatever becomes of the Go ones.
type storedCredentials struct {
	Secret        string            `json:"secret"`
	Previous      string            `json:"previous,omitempty"`
	PreviousUntil time.Time         `json:"previous_until,omitzero"`
	Headers       map[string]string `json:"headers,omitempty"`
	Auth          Auth              `json:"auth,omitzero"`
	TLS           TLS               `json:"tls,omitzero"`
}

// Keys encrypt what is stored. The context is authenticated with the value, and needed again to open it.
type Keys interface {
	Seal(plain []byte, context string) []byte
	Open(sealed []byte, context string) ([]byte, error)
}

// Seal stores the credentials in the endpoint. They are bound to its ID, so they cannot be moved to another row.
func (e *Endpoint) Seal(keys Keys, c Credentials) error {
	plain, err := json.Marshal(storedCredentials{c.Secrets.Current, c.Secrets.Previous, c.Secrets.PreviousUntil, c.Headers, c.Auth, c.TLS})
	if err != nil {
		return fmt.Errorf("encode the credentials of endpoint %s: %w", e.ID, err)
	}
	e.Sealed = keys.Seal(plain, e.sealContext())
	e.SealURL(keys, cmp.Or(c.URL, e.URL))
	return nil
}

// Open decrypts the endpoint's credentials.
func (e *Endpoint) Open(keys Keys) (Credentials, error) {
	var stored storedCredentials
	plain, err := keys.Open(e.Sealed, e.sealContext())
	if err == nil {
		err = json.Unmarshal(plain, &stored)
	}
	var url string
	if err == nil {
		url, err = e.OpenURL(keys)
	}
	if err != nil {
		return Credentials{}, fmt.Errorf("open the credentials of endpoint %s: %w", e.ID, err)
	}
	secrets := profile.Secrets{Current: stored.Secret, Previous: stored.Previous, PreviousUntil: stored.PreviousUntil}
	return Credentials{URL: url, Secrets: secrets, Headers: stored.Headers, Auth: stored.Auth, TLS: stored.TLS}, nil
}

func (e *Endpoint) sealContext() string { return "endpoint " + e.ID.String() }

// Health is what an endpoint's deliverer has seen of it lately.
type Health struct {
	// ConsecutiveFailures counts failed attempts or exhausted deliveries, as the profile says.
	ConsecutiveFailures int
	// SuspendedAt is set from reaching the profile's threshold until a probe succeeds or the endpoint is disabled.
	SuspendedAt   time.Time
	LastSuccessAt time.Time
	LastFailureAt time.Time
	// ResumedAt is when its latest suspension ended, for as long as that matters to its backlog.
	ResumedAt time.Time
	Learned   Capacity
}

// Capacity is the limits that a receiver's answers have led to. Each is 0 if there is none.
type Capacity struct {
	// Rate is in requests a second.
	Rate        float64
	Concurrency int
}

// Episode is the fact that an endpoint was suspended, or has recovered from that.
type Episode struct {
	EndpointID  uuid.UUID
	Tenant      string
	URL         string
	SuspendedAt time.Time
	// RecoveredAt is zero for the start of the suspension, which alone has the fields after it.
	RecoveredAt time.Time
	Reason      string
	DisablesAt  time.Time
}

// EndedEpoch is the fact that an endpoint was disabled or deleted.
type EndedEpoch struct {
	EndpointID uuid.UUID
	Epoch      uint32
	Tenant     string
	URL        string
	// Reason is empty for a deletion.
	Reason  string
	EndedAt time.Time
}
