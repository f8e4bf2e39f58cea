package portal_test

import (
	"context"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// application is an operator's page, on another site than the portal, that frames the URL in its query.
func application(t *testing.T) (origin string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><iframe src="%s" width="1000" height="700" onload="document.title = 'loaded'"></iframe>`, html.EscapeString(r.FormValue("src")))
	}))
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", "localhost", 1)
}

// embed shows src in the application, and returns the frame, which is a target of its own because it is on another site.
func embed(page tab, origin, src string) tab {
	t := page.t
	earlier, err := chromedp.Targets(page.ctx)
	must(t, err)
	seen := map[string]bool{}
	for _, target := range earlier {
		seen[string(target.TargetID)] = true
	}
	page.do(chromedp.Navigate(origin + "?src=" + url.QueryEscape(src)))
	var ctx context.Context
	testenv.Eventually(t, "the frame has loaded", func() bool {
		targets, err := chromedp.Targets(page.ctx)
		must(t, err)
		for _, target := range targets {
			if target.Type == "iframe" && !seen[string(target.TargetID)] && eval[string](page, "document.title") == "loaded" {
				var cancel context.CancelFunc
				ctx, cancel = chromedp.NewContext(page.ctx, chromedp.WithTargetID(target.TargetID))
				t.Cleanup(cancel)
				return true
			}
		}
		return false
	})
	return tab{t, ctx}
}

// press clicks in a frame, and waits for a new page that shows the text.
func (b tab) press(label, text string) {
	b.t.Helper()
	eval[bool](b, fmt.Sprintf(`window.old = true; setTimeout(() => document.evaluate(%q, document).iterateNext().click()); true`, control(label)))
	testenv.Eventually(b.t, label+" leads to "+text, func() bool {
		// This fails while one page replaces the other.
		shown, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](`!window.old && document.readyState === "complete" ? document.body.innerText : ""`))
		return strings.Contains(shown, text)
	})
}

func TestBrandedInAFrame(t *testing.T) {
	t.Parallel()
	listed, unlisted, logo := application(t), application(t), filepath.Join(t.TempDir(), "logo.svg")
	must(t, os.WriteFile(logo, []byte(`<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30"><rect width="90" height="30"/></svg>`), 0o600))
	admin := stacktest.Start(t, daemon.Variables{
		"HOOKFLUME_PORTAL_FRAME_ORIGINS": "https://app.example.com," + listed,
		"HOOKFLUME_PORTAL_NAME":          "Acme <Hooks>", "HOOKFLUME_PORTAL_COLOR": "#ffd400", "HOOKFLUME_PORTAL_LOGO": logo,
	}).Admin
	api, r := admin.For("framed"), newReceiver(t)
	must(t, admin.Call(t.Context(), "PUT", "/event-types/order.paid",
		`{"default":true,"description":"An order was paid.","schema":{"type":"object","examples":[{"total":1.10,"note":"</pre><b>"}]}}`, nil))
	for i := range 25 {
		must(t, admin.Call(t.Context(), "PUT", fmt.Sprintf("/event-types/user.%02d", i), nil, nil))
	}
	browser := startBrowser(t, chromedp.Flag("test-third-party-cookie-phaseout", true), chromedp.Flag("site-per-process", true),
		chromedp.Flag("disable-features", false))
	page := openTab(browser, t, link(t, admin.For("other")))

	frame := embed(page, listed, link(t, api))
	frame.shows("header", "Acme <Hooks>")
	if eval[bool](frame, `document.cookie = "probe=1; SameSite=None; Secure"; document.cookie.includes("probe")`) {
		t.Fatal("this browser does not block third-party cookies, so the test would prove nothing")
	}
	look := eval[string](frame, `{ const s = getComputedStyle(document.querySelector(".primary")); s.backgroundColor + s.color + document.querySelector(".brand img").naturalWidth }`)
	if look != "rgb(255, 212, 0)rgb(0, 0, 0)90" {
		t.Errorf("the button's colours and the logo's width are %s", look)
	}
	frame.press("Add endpoint", "Description")
	eval[string](frame, fmt.Sprintf(`document.getElementById("url").value = %q`, r.URL))
	frame.press("Add endpoint", "answered the ping")
	ping := r.got("webhook.ping")[0]
	must(t, listen.Verify(ping.header, ping.body, frame.text("#secret"), time.Now()))
	frame.press("Send a test", "The test was answered with 200")
	publish(t, api, "evt_live", "order.paid", "{}")
	frame.comesToShow("main", "evt_live")

	eval[bool](frame, `document.querySelector("main").append(document.querySelector("header nav").cloneNode(true)); true`)
	frame.press("Event types", "An order was paid.")
	frame.shows(".example", `"total": 1.10`, `"</pre><b>"`)
	frame.shows(".schema", `"type": "object"`)
	frame.press("Next", "user.24")

	// The frame's session and the tab's are each their own.
	page.do(chromedp.Navigate(admin.URL + "/portal"))
	page.shows("header", "other")
	page.shows("main", "No endpoints yet")
	for _, refused := range [][2]string{{unlisted, link(t, api)}, {listed, admin.URL + "/operator/sign-in"}} {
		if at := eval[string](embed(page, refused[0], refused[1]), "location.href"); !strings.HasPrefix(at, "chrome-error:") {
			t.Errorf("%s can frame %s", refused[0], at)
		}
	}
}
