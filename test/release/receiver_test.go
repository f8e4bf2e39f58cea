package release_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// request is one delivery attempt, as it arrived.
type request struct {
	at     time.Time
	uri    string
	header http.Header
	body   []byte
	status int
	// note is the event's data.note, by which the test tells events apart.
	note string
}

// receiver serves each endpoint at /NAME. It outlives the upgrade.
type receiver struct {
	*httptest.Server

	mu       sync.Mutex
	failing  map[string]int // the status for an endpoint, in place of 200
	requests map[string][]request
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{failing: map[string]int{}, requests: map[string][]request{}}
	r.Server = httptest.NewServer(r)
	t.Cleanup(r.Close)
	return r
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, incoming *http.Request) {
	body, err := io.ReadAll(incoming.Body)
	var event struct{ Data struct{ Note string } }
	if err != nil || json.Unmarshal(body, &event) != nil || event.Data.Note == "" {
		return // a ping
	}
	name := strings.Split(incoming.URL.Path, "/")[1]
	r.mu.Lock()
	defer r.mu.Unlock()
	status := max(http.StatusOK, r.failing[name])
	r.requests[name] = append(r.requests[name], request{time.Now(), incoming.RequestURI, incoming.Header, body, status, event.Data.Note})
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "answer of "+name)
}

func (r *receiver) answer(name string, status int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failing[name] = status
}

func (r *receiver) got(name string) []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests[name])
}

// accepted lists the notes of the requests that got 200, in their order.
func (r *receiver) accepted(name string) (notes []string) {
	for _, got := range r.got(name) {
		if got.status == http.StatusOK {
			notes = append(notes, got.note)
		}
	}
	return notes
}

// signedWith follows the manual for receivers, and on purpose uses none of the product's code.
// An empty brand stands for Standard Webhooks.
func (r request) signedWith(secret, brand string) bool {
	sign := func(key []byte, prefix string) []byte {
		mac := hmac.New(sha256.New, key)
		mac.Write(append([]byte(prefix+"."), r.body...))
		return mac.Sum(nil)
	}
	if brand == "" {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
		signature := sign(key, r.header.Get("Webhook-Id")+"."+r.header.Get("Webhook-Timestamp"))
		return err == nil && slices.Contains(strings.Fields(r.header.Get("Webhook-Signature")), "v1,"+base64.StdEncoding.EncodeToString(signature))
	}
	parts := strings.Split(r.header.Get("X-"+brand+"-Signature"), ",")
	return slices.Contains(parts[1:], "v1="+hex.EncodeToString(sign([]byte(secret), strings.TrimPrefix(parts[0], "t="))))
}
