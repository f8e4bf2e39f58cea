package ingest_test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestMalformedInput(t *testing.T) {
	t.Parallel()
	c, r := start(t, install(t)), newReceiver(t)
	one := "/webhooks/" + c.want(201, "POST /webhooks", r.endpoint("")).text("id")

	for field, values := range map[string][]string{
		"description":     {`1`, `"a\u0000b"`, "\"\xff\"", `"` + strings.Repeat("é", 501) + `"`},
		"events":          {`[]`, `"a"`, `[1]`, `[null]`, `[""]`, `["a b"]`, `["*.a"]`, `["a**"]`, `["\u0000"]`},
		"is_active":       {`"yes"`, `0`},
		"ordered":         {`[]`},
		"filter":          {`"data.("`, `"'\u0000' == type"`, `"1"`, `{}`},
		"rate_limit":      {`-1`, `"1"`, `1e999`, `1e300`, `1e-300`},
		"max_concurrency": {`-1`, `1001`, `1.5`, `1e30`, `99999999999999999999`},
		"headers":         {`[]`, `{"a":1}`, `{"a b":"c"}`, `{"a":"\u0000"}`, `{"a":"b\r\nc: d"}`, `{"x-hookflume-signature":"a"}`, `{"Host":"a"}`},
		"colour":          {`"red"`},
	} {
		for _, value := range values {
			member := `"` + field + `":` + value
			c.want(400, "POST /webhooks", r.endpoint("", member)).mentions(field)
			c.want(400, "PATCH "+one, "{"+member+"}").mentions(field)
		}
	}
	for _, bad := range [][3]string{
		{"POST /webhooks", ``, "body"},
		{"POST /webhooks", `{`, "body"},
		{"POST /webhooks", `[]`, "body"},
		{"POST /webhooks", `url=x`, "body"},
		{"POST /webhooks", strings.Repeat("[", 20_000), "body"},
		{"POST /webhooks", `{}`, "url"},
		{"POST /webhooks", `{"url":null}`, "url"},
		{"POST /webhooks", `{"url":""}`, "url"},
		{"POST /webhooks", `{"url":"nonsense"}`, "url"},
		{"POST /webhooks", r.endpoint(`/\u0000`), "url"},
		{"POST /webhooks", r.endpoint("", `"secret":""`), "secret"},
		{"POST /webhooks", r.endpoint("", `"secret":"a\u0000"`), "secret"},
		{"PATCH " + one, `{"url":""}`, "url"},
		{"POST " + one + "/rotate-secret", `{"grace":"soon"}`, "grace"},
		{"POST " + one + "/rotate-secret", `{"grace":"-1s"}`, "grace"},
		{"POST " + one + "/rotate-secret", `{"grace":5}`, "grace"},
		{"POST " + one + "/rotate-secret", `{"secret":""}`, "secret"},
		{"POST " + one + "/redeliver", `{"delivery_id":""}`, "delivery_id"},
		{"POST " + one + "/redeliver", `{"delivery":"x"}`, "delivery"},
		{"POST " + one + "/replay", `{}`, "since"},
		{"POST " + one + "/replay", `{"since":""}`, "since"},
		{"POST " + one + "/replay", `{"since":"yesterday"}`, "since"},
		{"POST " + one + "/replay", `{"since":"9999-01-01T00:00:00Z"}`, "since"},
		{"POST " + one + "/replay", `{"since":"2020-01-01T00:00:00Z","until":"x"}`, "until"},
		{"GET " + one + "/deliveries?status=lost", ``, "status"},
		{"GET " + one + "/deliveries?event_id=%00", ``, "event_id"},
		{"GET " + one + "/deliveries?event_type=%ff", ``, "event_type"},
		{"GET " + one + "/deliveries?since=1", ``, "since"},
		{"GET " + one + "/deliveries?cursor=%00", ``, "cursor"},
		{"GET /webhooks?limit=0", ``, "limit"},
		{"GET /webhooks?limit=101", ``, "limit"},
		{"GET /webhooks?limit=99999999999999999999", ``, "limit"},
		{"GET /webhooks?limit=%zz", ``, "query"},
		{"GET /webhooks?cursor=MSAA", ``, "cursor"},
		{"GET /keys?tenant=%00", ``, "tenant"},
		{"POST /keys", `{"tenant":"","scopes":["events:publish"]}`, "tenant"},
		{"POST /keys", `{"tenant":"acme"}`, "scopes"},
		{"POST /keys", `{"tenant":"acme","scopes":["admin"]}`, "scopes"},
		{"POST /keys", `{"scopes":["webhooks:read"]}`, "scopes"},
		{"PUT /tenants/%00", `{}`, "tenant"},
		{"GET /tenants/%ff", ``, "tenant"},
		{"PUT /tenants/acme", `{"name":"\u0000"}`, "name"},
		{"PUT /tenants/acme", `{"profile":"missing"}`, "profile"},
		{"PUT /tenants/acme", `{"profile":"\u0000"}`, "profile"},
		{"PUT /event-types/a*", `{}`, "name"},
		{"DELETE /event-types/%00", ``, "name"},
		{"PUT /event-types/a", `{"description":"\u0000"}`, "description"},
		{"PUT /event-types/a", `{"schema":{"type":"nope"}}`, "schema"},
		{"PUT /event-types/a", `{"schema":{"$ref":"other.json"}}`, "schema"},
		{"GET /profiles/%ff", ``, "name"},
		{"PUT /profiles/default", `{}`, "name"},
		{"PUT /profiles/p", `{"brand":"a\u0000"}`, "brand"},
		{"PUT /profiles/p", `{"max_attempts":1e30}`, "max_attempts"},
		{"PUT /profiles/p", `{"timeout":"1y"}`, "timeout"},
	} {
		c.want(400, bad[0], bad[1]).has("field", `"`+bad[2]+`"`).mentions(bad[2])
	}
	if r.count() != 1 {
		t.Errorf("refused input caused %d pings", r.count()-1)
	}
	c.want(413, "POST /webhooks", r.endpoint("", `"description":"`+strings.Repeat("a", 2<<20)+`"`))
	c.want(404, "GET /nothing", "")
	c.want(404, "GET /webhooks/", "")
	if allow := c.want(405, "PUT /webhooks", "{}").header.Get("Allow"); allow != "GET, POST" {
		t.Errorf("Allow is %q", allow)
	}

	for _, contentType := range []string{"", "application/x-www-form-urlencoded", "text/plain; charset=utf-8", ";+"} {
		c := c.with("Content-Type", contentType).with("Accept", "text/html")
		c.want(200, "PATCH "+one, "\ufeff"+`{"description":"<b>"}`+"\r\n").has("description", `"<b>"`)
		c.want(200, "POST "+one+"/rotate-secret", "")
		c.want(202, "POST /events", `{"type":"t","data":1}`)
	}
}

var nextLink = regexp.MustCompile(`^<http://[^/]+/api/v1([^>]+)>; rel="next"$`)

// follow returns one field of every item of a list.
func (c client) follow(path, field string) (values []string) {
	c.t.Helper()
	for {
		page := c.want(200, "GET "+path, "")
		for _, item := range page.items() {
			values = append(values, item.text(field))
		}
		next := nextLink.FindStringSubmatch(page.header.Get("Link"))
		if next == nil {
			return values
		}
		path = next[1]
	}
}

func TestPaging(t *testing.T) {
	t.Parallel()
	s := install(t)
	c, r := start(t, s), newReceiver(t)
	for _, l := range []struct {
		path, field string
		add         func(i int) answer
	}{
		{"/tenants", "tenant", func(i int) answer { return c.want(200, fmt.Sprintf("PUT /tenants/a%%2F%d", i), "") }},
		{"/webhooks", "id", func(int) answer { return c.want(201, "POST /webhooks", r.endpoint("")) }},
		{"/keys", "id", func(int) answer { return c.want(201, "POST /keys", "") }},
		{"/event-types", "name", func(i int) answer { return c.want(200, fmt.Sprintf("PUT /event-types/t.%d", i), "") }},
	} {
		if empty := c.want(200, "GET "+l.path, ""); len(empty.items()) != 0 || empty.header.Get("Link") != "" {
			t.Errorf("%s starts as %s with Link %q", l.path, empty.body, empty.header.Get("Link"))
		}
		var want []string
		for i := range 21 {
			want = slices.Insert(want, 0, l.add(i).text(l.field))
		}
		if got := len(c.want(200, "GET "+l.path, "").items()); got != 20 {
			t.Errorf("%s: a page has %d items by default", l.path, got)
		}
		if got := c.follow(l.path+"?limit=7", l.field); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", l.path, got, want)
		}
	}

	_, err := openStore(t, s).Pool().Exec(t.Context(), `UPDATE endpoints SET created_at = now()`)
	must(t, err)
	if ids := c.follow("/webhooks?limit=4", "id"); len(ids) != 21 || len(slices.Compact(slices.Sorted(slices.Values(ids)))) != 21 {
		t.Errorf("endpoints of the same age are paged as %v", ids)
	}
	s.PublicURL = "https://hooks.example/base/"
	if link := start(t, s).want(200, "GET /keys", "").header.Get("Link"); !strings.HasPrefix(link, "<https://hooks.example/base/api/v1/keys?cursor=") {
		t.Errorf("Link is %s", link)
	}
}
