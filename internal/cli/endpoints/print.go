package endpoints

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// shown is an endpoint as the API shows it. Its text has the URL masked and no header's value, as the portal does.
type shown struct {
	apiclient.Endpoint
	Tenant, Profile string
}

func (e shown) state() string {
	switch {
	case !e.IsActive:
		return "disabled"
	case e.SuspendedAt != nil:
		return "suspended"
	case e.ConsecutiveFailures > 0:
		return "failing"
	}
	return "healthy"
}

var table = output.Table[shown]{
	Heading: []string{"ID", "TENANT", "STATE", "BACKLOG", "URL", "EVENTS"},
	Row: func(e shown) []string {
		return []string{e.ID, e.Tenant, e.state(), strconv.Itoa(e.Backlog), endpoint.MaskURL(e.URL), strings.Join(e.Events, " ")}
	},
	None: "No endpoints.",
}

func printEndpoint(out io.Writer, e shown) {
	fmt.Fprintln(out, e.ID)
	output.Fields(out, [][2]string{
		{"url", endpoint.MaskURL(e.URL)}, {"tenant", e.Tenant}, {"state", e.state()}, {"description", e.Description},
		{"events", strings.Join(e.Events, " ")}, {"profile", e.Profile}, {"headers", strings.Join(slices.Sorted(maps.Keys(e.Headers)), " ")},
		{"filter", e.Filter}, {"rate limit", unlessZero(e.RateLimit)}, {"concurrency", unlessZero(e.MaxConcurrency)},
		{"ordered", unlessZero(e.Ordered)}, {"auth", string(e.Auth)}, {"tls", unlessZero(e.TLS != nil)}, {"transform", e.Transform},
		{"batch", string(e.Batch)}, {"public key", e.PublicKey}, {"secret", e.Secret},
	})
}

func unlessZero[T bool | int | float64](value T) string {
	if value == *new(T) {
		return ""
	}
	text, _ := json.Marshal(value) // it came from JSON
	return string(text)
}
