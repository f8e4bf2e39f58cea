package event

import (
	"strings"
	"testing"
	"time"
)

func TestParseTime(t *testing.T) {
	for text, want := range map[string]time.Time{
		"2026-01-05T10:00:00Z":                 ten,
		"2026-01-05t10:00:00z":                 ten,
		"2026-01-05T15:30:00+05:30":            ten,
		"2026-01-05 10:00:00Z":                 ten,
		"2026-01-05 11:00:00+01":               ten,
		"2026-01-05T04:30:00.000-0530":         ten,
		"2026-01-05 10:00:00 UTC":              ten,
		"2026-01-05 11:00:00 +0100 CET":        ten,
		"2026-01-05T11:00+01:00[Europe/Paris]": ten,
		"2026-01-05 10:00:00,1234567Z":         ten.Add(123456700),
		"2016-12-31T23:59:60Z":                 time.Date(2016, 12, 31, 23, 59, 59, 0, time.UTC),
		"1767607200":                           ten,
		"1767607200.123456":                    ten.Add(123456 * time.Microsecond),
		"1.7676072E9":                          ten,
		"1767607200123":                        ten.Add(123 * time.Millisecond),
		"1767607200123456":                     ten.Add(123456 * time.Microsecond),
		"1767607200123456789":                  ten.Add(123456789),
		"1900-01-01T00:00:00Z":                 time.Date(1900, 1, 1, 0, 0, 0, 0, time.UTC),
		"0001-01-01T00:00:00Z":                 {},
		"0001-01-01T00:00:00":                  {},
	} {
		if got, err := parseTime(text); err != nil || !got.Equal(want) || got.Location() != time.UTC {
			t.Errorf("%s: got %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestParseTimeRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"":                          "use RFC 3339",
		"2026-01-05":                "use RFC 3339",
		"01/05/2026 10:00":          "use RFC 3339",
		"2026-02-30 10:00:00Z":      "use RFC 3339",
		"2026-01-05 10:00:00 CST":   "use RFC 3339",
		"2026-01-05 10:00:00":       "no time zone",
		"20260105":                  "too small",
		"-1767607200":               "too small",
		"1e-999999999":              "too small",
		"20260105100000":            "outside the years",
		"1e999999999":               "outside the years",
		"1e300":                     "outside the years",
		"9999-12-31T23:59:59Z":      "outside the years",
		"1900-01-01T00:00:00+01:00": "outside the years",
	} {
		if got, err := parseTime(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
		}
	}
}
