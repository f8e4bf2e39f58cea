package portal_test

import (
	"encoding/json"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// link returns a link into the portal of the tenant that api acts for.
func link(t *testing.T, api apiclient.Client) string {
	t.Helper()
	var answer struct{ URL string }
	must(t, api.Call(t.Context(), "POST", "/portal-links", nil, &answer))
	return answer.URL
}

func addEndpoint(t *testing.T, api apiclient.Client, e apiclient.NewEndpoint) apiclient.Endpoint {
	t.Helper()
	created, err := api.CreateEndpoint(t.Context(), e)
	must(t, err)
	return created
}

func endpoints(t *testing.T, api apiclient.Client) (all []apiclient.Endpoint) {
	t.Helper()
	must(t, api.Call(t.Context(), "GET", "/webhooks", nil, &all))
	return all
}

func publish(t *testing.T, api apiclient.Client, id, eventType, data string) {
	t.Helper()
	event, err := json.Marshal(map[string]any{"tenant": api.Tenant, "id": id, "type": eventType, "data": json.RawMessage(data)})
	must(t, err)
	// Marshal has escaped the markup that some tests need.
	_, err = api.Publish(t.Context(), []byte(strings.NewReplacer(`\u003c`, "<", `\u003e`, ">").Replace(string(event))))
	must(t, err)
}

// awaitDelivery returns the ID of the event's delivery once it has the status and an attempt in history.
func awaitDelivery(t *testing.T, api apiclient.Client, endpointID, eventID, status string) string {
	t.Helper()
	var found []struct{ ID string }
	testenv.Eventually(t, eventID+" is "+status, func() bool {
		query := url.Values{"event_id": {eventID}, "status": {status}}.Encode()
		must(t, api.Call(t.Context(), "GET", "/webhooks/"+endpointID+"/deliveries?"+query, nil, &found))
		var attempts []struct{}
		if len(found) > 0 {
			must(t, api.Call(t.Context(), "GET", "/deliveries/"+found[0].ID+"/attempts", nil, &attempts))
		}
		return len(attempts) > 0
	})
	return found[0].ID
}

type request struct {
	header http.Header
	body   []byte
}

// receiver answers 200 until told otherwise, and keeps the requests that it accepted.
type receiver struct {
	URL string

	mu       sync.Mutex
	status   int
	body     string
	accepted []request
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{status: 200}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
		body, _ := io.ReadAll(in.Body)
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.status == 200 {
			r.accepted = append(r.accepted, request{in.Header, body})
		}
		w.WriteHeader(r.status)
		_, _ = io.WriteString(w, r.body)
	}))
	t.Cleanup(server.Close)
	r.URL = server.URL + "/hooks"
	return r
}

func (r *receiver) answer(status int, body string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status, r.body = status, body
}

// got returns the accepted requests whose body holds the text.
func (r *receiver) got(text string) []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.accepted), func(in request) bool { return !strings.Contains(string(in.body), text) })
}

// user is a client with cookies and no JavaScript.
type user struct {
	t      *testing.T
	base   string
	client *http.Client
	header http.Header
	// token is from the last page that had one.
	token string
}

func newUser(t *testing.T, base string) *user {
	jar, err := cookiejar.New(nil)
	must(t, err)
	return &user{t: t, base: base, client: &http.Client{Jar: jar}, header: http.Header{}}
}

// enter follows a fresh link.
func enter(t *testing.T, api apiclient.Client) *user {
	t.Helper()
	u := newUser(t, api.URL)
	u.get(200, strings.TrimPrefix(link(t, api), api.URL))
	return u
}

type page struct {
	t      *testing.T
	url    *url.URL
	header http.Header
	html   string
}

func (u *user) get(status int, path string) page {
	u.t.Helper()
	return u.do(status, "GET", path, nil)
}

// post takes names and values in turn, and adds the form token.
func (u *user) post(status int, path string, fields ...string) page {
	u.t.Helper()
	form := url.Values{"form_token": {u.token}}
	for pair := range slices.Chunk(fields, 2) {
		form.Add(pair[0], pair[1])
	}
	return u.do(status, "POST", path, form)
}

var tokenInput = regexp.MustCompile(`name="form_token" value="([^"]+)"`)

func (u *user) do(status int, method, path string, form url.Values) page {
	u.t.Helper()
	r, err := http.NewRequestWithContext(u.t.Context(), method, u.base+path, strings.NewReader(form.Encode()))
	must(u.t, err)
	maps.Copy(r.Header, u.header)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := u.client.Do(r)
	must(u.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(u.t, err)
	p := page{u.t, response.Request.URL, response.Header, string(body)}
	if response.StatusCode != status {
		u.t.Fatalf("%s %s answered %d, want %d: %s", method, path, response.StatusCode, status, p.text())
	}
	if found := tokenInput.FindStringSubmatch(p.html); found != nil {
		u.token = found[1]
	}
	return p
}

var tags = regexp.MustCompile(`<[^>]*>`)

func (p page) text() string {
	return html.UnescapeString(strings.Join(strings.Fields(tags.ReplaceAllString(p.html, " ")), " "))
}

func (p page) says(texts ...string) page {
	p.t.Helper()
	for _, text := range texts {
		if !strings.Contains(p.text(), text) {
			p.t.Errorf("%s does not say %q: %s", p.url, text, p.text())
		}
	}
	return p
}

func (p page) lacks(texts ...string) page {
	p.t.Helper()
	for _, text := range texts {
		if strings.Contains(p.html, text) {
			p.t.Errorf("%s holds %q", p.url, text)
		}
	}
	return p
}

// find returns the first group of a pattern in the page's source.
func (p page) find(pattern string) string {
	p.t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(p.html)
	if found == nil {
		p.t.Fatalf("%s has no %s: %s", p.url, pattern, p.text())
	}
	return html.UnescapeString(found[1])
}
