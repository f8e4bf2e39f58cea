// Package profile decides what a receiver sees and how its answer counts: the body's layout, the signature, the header
// names, the style of secrets, and the retry and disable rules. A profile is data; all of them share one Render.
package profile

import (
	"net/http"
	"time"
)

// Profile is built by Builtin or Derive and is only read afterwards, so goroutines may share it.
type Profile struct {
	Name string
	// Base is the built-in profile that this one derives from; a built-in one names itself.
	Base      string
	Brand     string
	UserAgent string
	// MaxAttempts includes the first attempt.
	MaxAttempts int
	// Timeout covers one whole attempt, from the name lookup to the response.
	Timeout time.Duration
	// DisableAfter is how many of DisableCounts in a row suspend an endpoint.
	DisableAfter  int
	DisableCounts Counts
	// DisableGrace is how long a suspension lasts before the endpoint is disabled. Zero disables at the threshold.
	DisableGrace time.Duration

	body    bodyLayout
	scheme  scheme
	secrets secretStyle
	retry   retryRule
	headers headerNames
}

// Counts says what the disable rule counts.
type Counts int

// The things a disable rule can count.
const (
	FailedAttempts Counts = iota
	ExhaustedDeliveries
)

// String returns the counted thing in the plural, for messages.
func (c Counts) String() string {
	if c == ExhaustedDeliveries {
		return "exhausted deliveries"
	}
	return "failed attempts"
}

const defaultBrand = "Hookflume"

// BuiltinNames lists the built-in profiles.
func BuiltinNames() []string {
	return []string{"default", "split", "partner", "inline", "standard"}
}

// Builtin returns a new copy of a built-in profile. Keep it rather than asking for each delivery.
func Builtin(name string) (*Profile, bool) {
	p, ok := unbranded(name)
	if ok {
		p.setBrand(defaultBrand)
	}
	return p, ok
}

// unbranded returns a built-in profile whose header names still hold brandMark.
func unbranded(name string) (*Profile, bool) {
	p := &Profile{
		Name:          name,
		Base:          name,
		MaxAttempts:   6,
		Timeout:       10 * time.Second,
		DisableAfter:  20,
		DisableCounts: FailedAttempts,
		DisableGrace:  24 * time.Hour,
		secrets:       hexSecret,
		retry:         retryUnlessClientError,
	}
	switch name {
	case "default":
		p.body, p.scheme = defaultBody, timestampedHMAC
		p.headers = headerNames{
			signature: "X-*-Signature", timestamp: "X-*-Timestamp", eventType: "X-*-Event",
			eventID: "X-*-Event-Id", deliveryID: "X-*-Delivery-Id", attempt: "X-*-Attempt",
		}
	case "split":
		p.body, p.scheme, p.secrets = splitBody, bareHMAC, prefixedHexSecret
		p.headers = headerNames{
			signature: "X-*-Signature", timestamp: "X-*-Timestamp", eventType: "X-*-Event", deliveryID: "X-*-Delivery-Id",
		}
	case "partner":
		p.body, p.scheme, p.retry = defaultBody, timestampedHMAC, retryAll
		p.headers = headerNames{signature: "X-*-Signature", eventType: "X-*-Event", deliveryID: "X-*-Delivery"}
		p.MaxAttempts, p.DisableAfter, p.DisableCounts = 5, 10, ExhaustedDeliveries
	case "inline":
		p.body, p.scheme = inlineBody, inlineHMAC
	case "standard":
		p.body, p.scheme, p.secrets, p.retry = standardBody, standardHMAC, base64Secret, retryUnlessGone
		p.headers = headerNames{signature: "webhook-signature", timestamp: "webhook-timestamp", deliveryID: "webhook-id"}
		p.MaxAttempts, p.Timeout = 10, 15*time.Second
	default:
		return nil, false
	}
	return p, true
}

func (p *Profile) setBrand(brand string) {
	p.Brand = brand
	p.UserAgent = brand + "-Webhooks/1.0"
	p.headers.fillIn(brand)
}

// Verdict is what a response means for its delivery.
type Verdict int

// The verdicts. The zero Verdict is none of them, so an unset one never reads as success.
const (
	Delivered Verdict = iota + 1
	// Retryable is a failure that is tried again while attempts remain.
	Retryable
	// Permanent is a failure that exhausts the delivery.
	Permanent
	// Gone exhausts the delivery and disables the endpoint at once.
	Gone
)

type retryRule int

const (
	retryUnlessClientError retryRule = iota
	retryAll
	retryUnlessGone
)

// Judge classifies a response status. Status 0 stands for no response.
func (p *Profile) Judge(status int) Verdict {
	switch {
	case status/100 == 2:
		return Delivered
	case p.retry == retryUnlessGone && status == http.StatusGone:
		return Gone
	case p.retry == retryUnlessClientError && status/100 == 4 &&
		status != http.StatusRequestTimeout && status != http.StatusTooManyRequests:
		return Permanent
	default:
		return Retryable
	}
}

// IsRefusal reports whether a status turns down one payload, and so is no reason to hold back others. That goes for
// whatever is not retried, and in the profiles that retry them, for the statuses that speak of the request's content.
func (p *Profile) IsRefusal(status int) bool {
	switch status {
	case http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType,
		http.StatusUnprocessableEntity:
		return true
	}
	return p.Judge(status) == Permanent
}
