// Package sheet reads files of endpoints, in CSV or JSON as people save them, and writes the files of an export.
package sheet

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// Fields are an endpoint's settings under the API's names.
type Fields map[string]json.RawMessage

// Text returns a field that is a string, or "".
func (f Fields) Text(name string) (text string) {
	_ = json.Unmarshal(f[name], &text) // anything else is empty
	return text
}

// Set reads a field from the text of a cell or a flag. An empty text clears the field.
func (f Fields) Set(name, text string) (err error) {
	if text == "" {
		f[name] = json.RawMessage("null")
	} else if f[name], err = byName[simplify(name)].parse(text); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// column is something that a file may say about an endpoint.
type column struct {
	// field is the API's name for it.
	field string
	// aliases are other headings for it, simplified.
	aliases string
	parse   func(text string) (json.RawMessage, error)
}

// exported are the columns of an export, in order. Secrets are write-only, so it has none.
var exported = []column{
	{"id", "endpointid webhookid", parseText},
	{"tenant", "tenantid", parseText},
	{"url", "endpointurl webhookurl targeturl callbackurl endpoint uri", parseText},
	{"description", "", parseText},
	{"events", "event eventtypes eventtype filtertypes enabledevents subscriptions topics", parseEvents},
	{"is_active", "active enabled isenabled", parseBool},
	{"profile", "", parseText},
	{"headers", "customheaders", parseHeaders},
	{"filter", "", parseText},
	{"rate_limit", "throttlerate", parseNumber},
	{"max_concurrency", "concurrency", parseNumber},
	{"ordered", "", parseBool},
	{"auth", "", parseObject},
	{"tls", "", parseObject},
	{"transform", "", parseText},
	{"batch", "", parseObject},
}

var (
	secretColumn = column{"secret", "secrets signingsecret signingkey secretkey webhooksecret endpointsecret sharedsecret key", parseSecret}
	// These two are Svix's.
	disabledColumn = column{"is_active", "", parseNegation}
	channelsColumn = column{"channels", "", parseEvents}
)

// reported are the members of the API's answers, and of Svix's, that are no settings. They are skipped without a notice.
var reported = strings.Fields(`publickey backlog verifiedat lastsuccessat lastfailureat consecutivefailures suspendedat disablesat
	learnedratelimit learnedconcurrency disabledat disabledreason createdat updatedat uid version metadata`)

var byName = func() map[string]*column {
	names := map[string]*column{"disabled": &disabledColumn, "isdisabled": &disabledColumn, "channels": &channelsColumn}
	for _, c := range slices.Concat(exported, []column{secretColumn}) {
		for _, name := range append(strings.Fields(c.aliases), simplify(c.field)) {
			names[name] = &c
		}
	}
	return names
}()

// simplify makes "Rate limit (per second)", "rateLimit" and "RATE_LIMIT" the same.
func simplify(heading string) string {
	heading, _, _ = strings.Cut(heading, "(")
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}
