package event

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ClickHouse's DateTime64 starts in 1900, and its driver counts nanoseconds in an int64, which ends in 2262.
const (
	firstYear = 1900
	lastYear  = 2261
)

var (
	// looseTime is RFC 3339 as databases and standard libraries bend it. Its groups are the date, the hour and minute,
	// the second, the fraction, the offset's hours, the offset's minutes and a name for UTC. After an offset may
	// come the zone's name, as Go or Java prints it.
	looseTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d)(?::(\d\d)([.,]\d+)?)?` +
		`(?: ?(?:([+-]\d\d)(?::?(\d\d))?(?: [A-Z]{3,5})?|([Zz]|UTC|GMT))(?:\[[\w/+-]+\])?)?$`)
	epochTime = regexp.MustCompile(`^-?\d+(\.\d+)?([eE][+-]?\d+)?$`)
)

func timeFromJSON(raw []byte) (time.Time, error) {
	switch {
	case raw[0] == '"':
		return parseTime(string(unquote(raw)))
	case raw[0] == '-' || isDigit(raw[0]):
		return parseTime(string(raw))
	default:
		return time.Time{}, fmt.Errorf(`"time" must be a string or a number, not %s`, describe(raw))
	}
}

// parseTime returns the instant in UTC. The first instant of year 1, which Go and .NET write for a time that
// was never set, is the zero time and so counts as absent.
func parseTime(text string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		if t, err = parseUntidyTime(strings.TrimSpace(text)); err != nil {
			return time.Time{}, err
		}
	}
	if t = t.UTC(); !t.IsZero() && (t.Year() < firstYear || t.Year() > lastYear) {
		return time.Time{}, timeOutOfRange(text)
	}
	return t, nil
}

func parseUntidyTime(text string) (time.Time, error) {
	const longest = 96
	if len(text) > longest {
		return time.Time{}, notATime(text)
	}
	if epochTime.MatchString(text) {
		return parseEpoch(text)
	}
	m := looseTime.FindStringSubmatch(text)
	if m == nil {
		return time.Time{}, notATime(text)
	}
	date, minute, second, fraction, zoneHours, zoneMinutes, utc := m[1], m[2], m[3], m[4], m[5], m[6], m[7]
	zone := "Z"
	switch {
	case zoneHours != "":
		zone = zoneHours + ":" + (zoneMinutes + "00")[:2]
	case utc == "" && date != "0001-01-01":
		return time.Time{}, fmt.Errorf(`"time" is %s, which has no time zone; add Z for UTC, or an offset such as +01:00`, excerpt(text))
	}
	switch second {
	case "":
		second = "00"
	case "60": // RFC 3339 allows a leap second, and Go has none.
		second = "59"
	}
	t, err := time.Parse(time.RFC3339, date+"T"+minute+":"+second+fraction+zone)
	if err != nil {
		return time.Time{}, notATime(text)
	}
	return t, nil
}

// parseEpoch tells the unit by magnitude: from 1973 to the last year allowed, seconds, milliseconds,
// microseconds and nanoseconds do not overlap. The lower bound also keeps 20260105 from passing as seconds.
func parseEpoch(text string) (time.Time, error) {
	rough, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return time.Time{}, timeOutOfRange(text)
	}
	if rough < 1e8 {
		return time.Time{}, fmt.Errorf(`"time" is %s, too small for a time since the epoch; use RFC 3339`, excerpt(text))
	}
	nanosPerUnit := int64(time.Second)
	for ; rough >= 1e11 && nanosPerUnit > 1; rough /= 1000 {
		nanosPerUnit /= 1000
	}
	exact, ok := new(big.Rat).SetString(text)
	if !ok {
		return time.Time{}, notATime(text)
	}
	exact.Mul(exact, big.NewRat(nanosPerUnit, 1))
	nanos := new(big.Int).Quo(exact.Num(), exact.Denom())
	if !nanos.IsInt64() {
		return time.Time{}, timeOutOfRange(text)
	}
	return time.Unix(0, nanos.Int64()), nil
}

func notATime(text string) error {
	return fmt.Errorf(`"time" is %s; use RFC 3339, such as 2026-01-05T10:00:00Z, or epoch seconds or milliseconds`, excerpt(text))
}

func timeOutOfRange(text string) error {
	return fmt.Errorf(`"time" is %s, outside the years %d to %d`, excerpt(text), firstYear, lastYear)
}
