package fault_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

// failureBody is as much of a response as history keeps.
var failureBody = strings.Repeat("x", 1024)

func eventID(seq int) string { return "event-" + strconv.Itoa(seq) }

// eventData names the tenant, since every tenant uses the same event IDs.
func eventData(owner *tenant, seq int) string {
	return fmt.Sprintf(`{"tenant":%q,"seq":%d,"amount":1.10,"note":"<&>"}`, owner.name, seq)
}

// ServeHTTP is the endpoint's receiver.
func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(io.LimitReader(r.Body, 64<<10))
	if err != nil || r.Header.Get("X-Hookflume-Event") == "webhook.ping" {
		return // a request that was cut short has not arrived
	}
	e.mu.Lock()
	seq, attempt, err := e.identify(r.Header, body)
	if err != nil {
		e.seen.misrouted++
		e.complain(fmt.Sprintf("%v: %s", err, body))
		e.mu.Unlock()
		return
	}
	answer := e.enter(seq, attempt)
	e.mu.Unlock()

	if answer.after > 0 && !monitor.Sleep(r.Context(), answer.after) {
		e.leave(seq, attempt, 0)
		return
	}
	e.leave(seq, attempt, answer.status)
	if answer.status != http.StatusOK {
		http.Error(w, failureBody, answer.status)
	}
}

// identify fails unless the request is, to the byte, one that this endpoint should get. It needs e.mu.
func (e *endpoint) identify(header http.Header, body []byte) (seq, attempt int, err error) {
	var got struct {
		ID, Type string
		Data     json.RawMessage
	}
	if err := json.Unmarshal(body, &got); err != nil {
		return 0, 0, err
	}
	seq, err = strconv.Atoi(strings.TrimPrefix(got.ID, "event-"))
	attempt, _ = strconv.Atoi(header.Get("X-Hookflume-Attempt"))
	var wrong string
	switch {
	case err != nil || seq < 0 || seq >= int(e.tenant.offered.Load()):
		wrong = "an event that was never published"
	case string(got.Data) != eventData(e.tenant, seq):
		wrong = "another event's data"
	case got.Type != eventType(seq) || !e.wants(seq):
		wrong = "a type that is not subscribed to"
	case header.Get("X-Hookflume-Delivery-Id") != event.DeliveryID(e.tenant.name, got.ID, e.id).String():
		wrong = "another delivery's ID"
	case header.Get("X-Hookflume-Signature") != signature(e.secret, header.Get("X-Hookflume-Timestamp"), body):
		wrong = "a wrong signature"
	case attempt < 1 || attempt > maxAttempts:
		wrong = "an attempt number out of range"
	default:
		return seq, attempt, nil
	}
	return 0, 0, fmt.Errorf("a request with %s", wrong)
}

func signature(secret, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(timestamp + "."))
	mac.Write(body)
	return "t=" + timestamp + ",v1=" + hex.EncodeToString(mac.Sum(nil))
}
