package portal

import (
	"bytes"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/history"
)

// wording turns values into the text that pages show. All of it is escaped like any other text.
var wording = template.FuncMap{
	"count":      count[int64],
	"plural":     plural[int],
	"relative":   func(t time.Time) string { return relative(time.Until(t)) },
	"stamp":      stamp,
	"due":        due,
	"iso":        func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
	"duration":   duration,
	"seconds":    func(s float64) string { return duration(time.Duration(s * float64(time.Second))) },
	"compact":    compact,
	"rate":       func(t history.Tally) string { return percent(100 * t.SuccessRate()) },
	"statusLine": statusLine,
	"label":      label,
	"sentence":   sentence,
	"openTenant": openTenantPath,
	"eventPath":  eventPath,
	"resent":     resent,
	"text":       text,
	"indent":     indent,
}

// count groups digits in threes.
func count[N int | int64](n N) string {
	digits := strconv.FormatInt(int64(n), 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func plural[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return count(n) + " " + many
}

// compact writes a number in about four characters.
func compact(n float64) string {
	for _, unit := range []string{"", "k", "M"} {
		if n < 999.5 {
			if n >= 10 {
				return fmt.Sprintf("%.0f%s", n, unit)
			}
			return strings.TrimSuffix(fmt.Sprintf("%.1f", n), ".0") + unit
		}
		n /= 1000
	}
	return fmt.Sprintf("%.0fG", n)
}

// percent rounds down, so that 100% means all.
func percent(n float64) string {
	return strconv.FormatFloat(math.Floor(n*10+1e-9)/10, 'f', -1, 64) + "%"
}

func duration(d time.Duration) string {
	switch {
	case d < time.Second:
		return compact(float64(d)/float64(time.Millisecond)) + " ms"
	case d < time.Minute:
		return compact(d.Seconds()) + " s"
	case d < time.Hour:
		return compact(d.Minutes()) + " min"
	case d < 48*time.Hour:
		return compact(d.Hours()) + " h"
	default:
		return compact(d.Hours()/24) + " days"
	}
}

func relative(until time.Duration) string {
	span := until.Abs()
	for _, unit := range []time.Duration{time.Second, time.Minute, time.Hour} {
		if span >= unit {
			span = span.Round(unit)
		}
	}
	switch {
	case span < time.Second:
		return "just now"
	case until > 0:
		return "in " + duration(span)
	default:
		return duration(span) + " ago"
	}
}

// due says when something is to happen, although its time may have come.
func due(t time.Time) string {
	if until := time.Until(t); until >= time.Second {
		return relative(until)
	}
	return "due now"
}

func stamp(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04:05 UTC") }

func statusLine(code int) string {
	return strings.TrimSpace(strconv.Itoa(code) + " " + http.StatusText(code))
}

// label turns a name such as in_flight into In flight.
func label(name string) string { return capital(strings.ReplaceAll(name, "_", " ")) }

func capital(s string) string {
	if s == "" || s[0] > unicode.MaxASCII {
		return s
	}
	return strings.ToUpper(s[:1]) + s[1:]
}

func sentence(s string) string { return strings.TrimSuffix(capital(s), ".") + "." }

// fieldNames say in a form's words what the API's messages begin with.
var fieldNames = map[string]string{
	"url": "the URL", "description": "the description", "secret": "the secret", "filter": "the filter", "events": "the list",
	"rate_limit": "the rate limit", "max_concurrency": "the concurrency", "event_type": "the event type", "event_id": "the event ID",
	"id": "the ID", "tenant": "the tenant",
}

// explain restates an error for someone who sees a form and not the API.
func explain(err error) string {
	e := manage.AsError(err)
	if e.Code == manage.CodeInactive {
		return "The endpoint is disabled. Enable it first."
	}
	if rest, ok := strings.CutPrefix(e.Message, e.Field+": "); ok {
		return sentence(rest)
	}
	if name, ok := fieldNames[e.Field]; ok {
		return sentence(name + strings.TrimPrefix(e.Message, e.Field))
	}
	return sentence(e.Message)
}

// text shows bytes that may be anything.
func text(raw []byte) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && !unicode.IsSpace(r) {
			return unicode.ReplacementChar
		}
		return r
	}, string(raw))
}

// indent changes only the space in JSON. A large value stays as it is, since deep nesting multiplies its size.
func indent(data []byte) string {
	const most = 32 << 10
	var out bytes.Buffer
	if len(data) > most || json.Indent(&out, data, "", "  ") != nil || out.Len() > 8*most {
		return text(data)
	}
	return text(out.Bytes())
}
