package listen

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// maxBody leaves room for the largest event in the inline layout, whose escaping can multiply its size.
const maxBody = 4 << 20

type receiver struct {
	secret      string
	status      int
	delay       time.Duration
	showHeaders bool

	mu  sync.Mutex // keeps the lines of one request together
	out io.Writer
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "webhooks are sent with POST", http.StatusMethodNotAllowed)
		return
	}
	now := time.Now()
	body, err := io.ReadAll(http.MaxBytesReader(w, req.Body, maxBody))
	if err != nil {
		status := http.StatusBadRequest
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			status = http.StatusRequestEntityTooLarge
		}
		r.print(fmt.Sprintf("%s %d unreadable: %s\n", now.Format(time.TimeOnly), status, escape(err.Error())))
		w.WriteHeader(status)
		return
	}

	s := summarize(req.Header, body)
	status, verdict := r.status, "not verified"
	if r.secret != "" {
		verdict = "verified"
		if err := Verify(req.Header, body, r.secret, now); err != nil {
			status, verdict = http.StatusUnauthorized, "NOT VERIFIED: "+err.Error()
		}
	}
	if s.isPing {
		// A new endpoint's ping is signed with a secret that nobody has been shown yet.
		status = http.StatusOK
	}

	var b strings.Builder
	fmt.Fprintf(&b, "%s %d %s (%s)\n", now.Format(time.TimeOnly), status, escape(s.String()), verdict)
	if r.showHeaders {
		for _, name := range slices.Sorted(maps.Keys(req.Header)) {
			fmt.Fprintf(&b, "  %s: %s\n", name, escape(strings.Join(req.Header[name], ", ")))
		}
	}
	fmt.Fprintf(&b, "  %s\n", escape(string(body)))
	r.print(b.String())
	monitor.Sleep(req.Context(), r.delay)
	w.WriteHeader(status)
}

func (r *receiver) print(text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fmt.Fprint(r.out, text)
}

// summary is what a request says about itself. A layout may leave out any of it.
type summary struct {
	eventType, deliveryID, attempt string
	isPing                         bool
}

func summarize(header http.Header, body []byte) summary {
	var s summary
	if prefix := brandPrefix(header); prefix != "" {
		s.eventType = header.Get(prefix + "Event")
		s.deliveryID = cmp.Or(header.Get(prefix+"Delivery-Id"), header.Get(prefix+"Delivery"))
		s.attempt = header.Get(prefix + "Attempt")
	} else {
		s.eventType = cmp.Or(member(body, "type"), member(body, "event"), member([]byte(member(body, "data")), "event"))
		s.deliveryID = header.Get("Webhook-Id")
	}
	// Standard Webhooks headers with a raw body carry no type at all.
	s.isPing = s.eventType == "webhook.ping" || s.eventType == "" && member(body, "challenge") != ""
	return s
}

// member returns a JSON object's member if it is a string, and otherwise "".
func member(object []byte, name string) string {
	var (
		members map[string]json.RawMessage
		value   string
	)
	if json.Unmarshal(object, &members) != nil || json.Unmarshal(members[name], &value) != nil {
		return ""
	}
	return value
}

func (s summary) String() string {
	text := cmp.Or(s.eventType, "event")
	if s.deliveryID != "" {
		text += " delivery " + s.deliveryID
	}
	if s.attempt != "" {
		text += " attempt " + s.attempt
	}
	return text
}

// escape spells out whatever a terminal would act on rather than show.
func escape(text string) string {
	var b strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}
