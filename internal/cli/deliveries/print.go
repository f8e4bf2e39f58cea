package deliveries

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
)

type event struct {
	ID, Type, Key  string
	PublishedAt    time.Time `json:"published_at"`
	Data           json.RawMessage
	Deliveries     []delivery
	MoreDeliveries bool `json:"more_deliveries"`
}

type delivery struct {
	ID, Status         string
	EndpointID         string    `json:"webhook_endpoint_id"`
	EventID            string    `json:"event_id"`
	EventType          string    `json:"event_type"`
	AttemptCount       int       `json:"attempt_count"`
	LastResponseStatus int       `json:"last_response_status"`
	LastError          string    `json:"last_error"`
	CreatedAt          time.Time `json:"created_at"`
	NextRetryAt        time.Time `json:"next_retry_at"`
	Payload            json.RawMessage
	// Attempts are newest first.
	Attempts     []attempt
	MoreAttempts bool `json:"more_attempts"`
}

type attempt struct {
	Attempt        int
	AttemptedAt    time.Time `json:"attempted_at"`
	DurationMS     int       `json:"duration_ms"`
	StatusCode     int       `json:"status_code"`
	ResponseBody   string    `json:"response_body"`
	Outcome, Error string
}

var table = output.Table[delivery]{
	Heading: []string{"ID", "CREATED", "STATUS", "ATTEMPTS", "RESPONSE", "TYPE", "EVENT"},
	Row: func(d delivery) []string {
		return []string{d.ID, stamp(d.CreatedAt), d.Status, strconv.Itoa(d.AttemptCount), response(d.LastResponseStatus), d.EventType, d.EventID}
	},
	None: "No deliveries.",
}

func printEvent(out io.Writer, e event) {
	fmt.Fprintln(out, "event", output.Clean(e.ID))
	output.Fields(out, [][2]string{{"type", e.Type}, {"key", e.Key}, {"published", stamp(e.PublishedAt)}, {"data", string(e.Data)}})
	if len(e.Deliveries) == 0 {
		fmt.Fprintln(out, "\nIt has no deliveries: no active endpoint matched it.")
	}
	for _, d := range e.Deliveries {
		fmt.Fprintln(out)
		d.EventID, d.EventType = "", ""
		printDelivery(out, d)
	}
	if e.MoreDeliveries {
		fmt.Fprintln(out, "\nIt has more deliveries, which `deliveries list --event-id` shows.")
	}
}

func printDelivery(out io.Writer, d delivery) {
	fmt.Fprintln(out, "delivery", d.ID)
	fields := [][2]string{
		{"event", d.EventID}, {"type", d.EventType}, {"payload", string(d.Payload)}, {"endpoint", d.EndpointID}, {"status", d.Status},
		{"last error", d.LastError}, {"next retry", stamp(d.NextRetryAt)},
	}
	if d.MoreAttempts {
		fields = append(fields, [2]string{"...", "`deliveries show " + d.ID + "` has its earlier attempts"})
	}
	for _, a := range slices.Backward(d.Attempts) {
		line := fmt.Sprintf("%s  %-3s  %d ms  %s  %s", stamp(a.AttemptedAt), response(a.StatusCode), a.DurationMS, a.Outcome, a.Error)
		fields = append(fields, [2]string{"attempt " + strconv.Itoa(a.Attempt), strings.TrimSpace(line)}, [2]string{"", a.ResponseBody})
	}
	output.Fields(out, fields)
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339)
}

func response(status int) string {
	if status == 0 {
		return "-"
	}
	return strconv.Itoa(status)
}
