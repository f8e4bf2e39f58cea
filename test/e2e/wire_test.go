package e2e_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

func TestWire(t *testing.T) {
	t.Parallel()
	// A delivery that went to a tier would not come back during the test.
	start(t, map[string]string{"HOOKFLUME_RETRY_TIERS": "1h"}).share(t, map[string]func(*testing.T, *tenant){
		"keep-alive":      aHangUpOnAKeptConnectionCostsNoTier,
		"untidy answer":   anUntidyAnswerCounts,
		"spelling":        namesKeepTheirCaseAndPastedValuesLoseTheirSpace,
		"URL credentials": credentialsInAURLStayOutOfNotices,
	})
}

// rawHook is an endpoint whose receiver writes what reply returns for the nth request of a connection, or hangs up if
// that is empty. The function that it returns lists the requests as they came, the ping first.
func (c *tenant) rawHook(s settings, reply func(n int) string) (*hook, func() []string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(c.t, err)
	c.t.Cleanup(func() { listener.Close() })
	var (
		mu  sync.Mutex
		got []string
	)
	serve := func(conn net.Conn) {
		defer conn.Close()
		for n := 1; ; n++ {
			var raw bytes.Buffer
			incoming, err := http.ReadRequest(bufio.NewReader(io.TeeReader(conn, &raw)))
			if err != nil {
				return
			}
			_, _ = io.Copy(io.Discard, incoming.Body)
			mu.Lock()
			got = append(got, raw.String())
			mu.Unlock()
			if written, _ := io.WriteString(conn, reply(n)); written == 0 {
				return
			}
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	s.URL = strings.Replace(s.URL, "HOST", listener.Addr().String(), 1)
	return c.listen(s, accept), func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(got)
	}
}

const plainOK = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"

func aHangUpOnAKeptConnectionCostsNoTier(t *testing.T, c *tenant) {
	c.derive(`{"max_attempts":1}`)
	h, got := c.rawHook(settings{URL: "http://HOST", Ordered: true}, func(n int) string {
		if n > 1 {
			return ""
		}
		return plainOK
	})
	c.publish("first", "second")
	second := h.awaitDeliveries("delivered", 2)[0]
	equal(t, "attempts counted", second.AttemptCount, 1)
	inOrder(t, "attempts", each(c.awaitAttempts(second, 2), attempt.String), "1 200 delivered", "1 0 retry connection")
	c.settle(t)
	inOrder(t, "rows", c.query(t, "SELECT toString(count()) FROM attempts WHERE tenant = ?", c.name), strconv.Itoa(len(got())-1))
	equal(t, "failures", h.state().ConsecutiveFailures, 0)
}

func anUntidyAnswerCounts(t *testing.T, c *tenant) {
	h, got := c.rawHook(settings{URL: "http://HOST", MaxConcurrency: 1}, func(n int) string {
		if n > 1 {
			t.Error("the connection was used again")
		}
		return "HTTP/1.1 200 OK\r\nno colon\r\nContent-Length: 0\r\n\r\n"
	})
	c.publish("first", "second")
	h.awaitDeliveries("delivered", 2)
	equal(t, "requests with the ping", len(got()), 3)
}

func namesKeepTheirCaseAndPastedValuesLoseTheirSpace(t *testing.T, c *tenant) {
	c.derive(`{"brand":"NorthWind"}`)
	h, got := c.rawHook(settings{
		URL: " http://HOST/a \u200b\n", Secret: " secret\n", Events: []string{" upload.* "}, Headers: map[string]string{" x-api-key": "key\n"},
	}, func(int) string { return plainOK })
	if h.URL != strings.TrimSpace(h.URL) || h.Secret != "secret" {
		t.Errorf("created %+v", h.Endpoint)
	}
	h.patch(`{"url":"` + h.URL + ` "}`) // which is no change, and so needs no ping
	c.publish("evt")
	h.awaitDeliveries("delivered", 1)
	equal(t, "requests with the ping", len(got()), 2)
	for _, request := range got() {
		for _, want := range []string{"POST /a HTTP/1.1\r\n", "\nX-NorthWind-Signature: ", "\nx-api-key: key\r\n"} {
			if !strings.Contains(request, want) {
				t.Errorf("no %q in %q", want, request)
			}
		}
	}
}

func credentialsInAURLStayOutOfNotices(t *testing.T, c *tenant) {
	told := c.tenant(t, "_hookflume").listen(settings{Filter: `data.tenant == "` + c.name + `"`}, accept)
	h, got := c.rawHook(settings{URL: "http://ann:hunter2@HOST/?token=one"}, func(int) string { return plainOK })
	url := strings.Replace(h.URL, "token=one", "token=two", 1)
	h.patch(`{"url":"` + url + `"}`)
	h.rotate("0s")
	c.publish("evt")
	h.awaitDeliveries("delivered", 1)
	if request := got()[2]; !strings.HasPrefix(request, "POST /?token=two ") || !strings.Contains(request, "Basic YW5uOmh1bnRlcjI=") {
		t.Errorf("the request was %q", request)
	}
	var listed []apiclient.Endpoint
	c.call("GET /webhooks", nil, &listed)
	equal(t, "the URL in the API", listed[0].URL, url)

	h.patch(`{"is_active":false}`)
	var notice struct{ URL string }
	must(t, json.Unmarshal(told.await(1)[0].event.Data, &notice))
	equal(t, "the URL in the notice", notice.URL, strings.Replace(url, ":hunter2", "", 1))
}
