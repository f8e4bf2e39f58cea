package fault_test

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// failureBody is as much of a response as history keeps.
var failureBody = strings.Repeat("x", 1024)

func eventID(seq int) string { return "event-" + strconv.Itoa(seq) }

// eventData names the tenant, since every tenant uses the same event IDs. Some are large enough to have a carrier.
func eventData(owner *tenant, seq int) string {
	if seq%50 == 7 {
		return fmt.Sprintf(`{"tenant":%q,"seq":%d,"text":"%0*d"}`, owner.name, seq, record.MinCarriedBytes, seq)
	}
	return fmt.Sprintf(`{"tenant":%q,"seq":%d,"amount":1.10,"note":"<&>"}`, owner.name, seq)
}

// ServeHTTP is the endpoint's receiver.
func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(io.LimitReader(r.Body, 64<<10))
	if err != nil || r.Header.Get("X-Hookflume-Event") == "webhook.ping" {
		return // a request that was cut short has not arrived
	}
	if e.oauth2 && !acceptsToken(r) {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	e.mu.Lock()
	var seq, status int
	attempt, _ := strconv.Atoi(r.Header.Get("X-Hookflume-Attempt"))
	switch {
	case r.Header.Get("X-Hookflume-Signature") != signature(e.secret, r.Header.Get("X-Hookflume-Timestamp"), body):
		err = errors.New("a request with a wrong signature")
	case attempt < 1 || attempt > maxAttempts:
		err = errors.New("a request with an attempt number out of range")
	case e.settings.Batch != nil:
		status, err = e.serveBatch(r.Header, body)
	default:
		seq, err = e.identifyEvent(body, r.Header.Get("X-Hookflume-Delivery-Id"))
	}
	if err != nil {
		e.seen.misrouted++
		e.complain(fmt.Sprintf("%v: %s", err, body))
	}
	if err != nil || status != 0 {
		e.mu.Unlock()
		w.WriteHeader(cmp.Or(status, http.StatusOK))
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

// identifyEvent fails unless a body is, to the byte, one that this endpoint should get. It needs e.mu.
func (e *endpoint) identifyEvent(body []byte, deliveryID string) (seq int, err error) {
	var got struct {
		ID, Type string
		Data     json.RawMessage
	}
	if err := json.Unmarshal(body, &got); err != nil {
		return 0, err
	}
	seq, err = strconv.Atoi(strings.TrimPrefix(got.ID, "event-"))
	var wrong string
	switch {
	case err != nil || seq < 0 || seq >= int(e.tenant.offered.Load()):
		wrong = "an event that was never published"
	case string(got.Data) != eventData(e.tenant, seq):
		wrong = "another event's data"
	case got.Type != eventType(seq) || !e.wants(seq):
		wrong = "a type that is not subscribed to"
	case deliveryID != event.DeliveryID(e.tenant.name, got.ID, e.id).String():
		wrong = "another delivery's ID"
	default:
		return seq, nil
	}
	return 0, fmt.Errorf("a request with %s", wrong)
}

func signature(secret, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(timestamp + "."))
	mac.Write(body)
	return "t=" + timestamp + ",v1=" + hex.EncodeToString(mac.Sum(nil))
}

// tokenLife is shorter than some freezes, so that tokens expire under a deliverer.
const tokenLife = 6 * time.Second

// issueToken gives out tokens that are their own time of expiry.
func issueToken(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"access_token":"%d","token_type":"bearer","expires_in":%.0f}`, time.Now().Add(tokenLife).UnixMilli(), tokenLife.Seconds())
}

// acceptsToken refuses a token for its last two seconds too, as a receiver with a fast clock would.
func acceptsToken(r *http.Request) bool {
	expires, _ := strconv.ParseInt(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), 10, 64)
	return time.Until(time.UnixMilli(expires)) > 2*time.Second
}
