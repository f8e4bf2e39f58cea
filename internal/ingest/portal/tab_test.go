package portal_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

// tab is a page in headless Chromium.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// startBrowser returns a browser that can reach loopback only.
func startBrowser(t *testing.T, options ...chromedp.ExecAllocatorOption) context.Context {
	testenv.Need(t, "chromium")
	ctx, cancel := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), append(slices.Concat(chromedp.DefaultExecAllocatorOptions[:], options),
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	must(t, chromedp.Do(ctx))
	return ctx
}

// openTab has cookies of its own. A script error or a breach of the content security policy fails the test.
func openTab(browser context.Context, t *testing.T, url string) tab {
	ctx, closeTab := chromedp.NewContext(browser, chromedp.WithNewBrowserContext())
	must(t, chromedp.Do(ctx))
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range messages {
			if err != nil || strings.Contains(message.Text, "frame-ancestors") { // that is the parent page's breach
				continue
			}
			if message.Type == chromedp.ConsoleException || strings.Contains(message.Text, "Content Security Policy") {
				t.Errorf("the console says: %s", message.Text)
			}
		}
	}()
	t.Cleanup(func() {
		cancel()
		<-done
		closeTab()
	})
	b := tab{t, ctx}
	b.do(chromedp.EmulateViewport(1200, 800), chromedp.Navigate(url))
	return b
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// load runs a step that leads to another page, and waits for that page.
func (b tab) load(step chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, step)
	must(b.t, err)
}

func control(label string) string {
	return fmt.Sprintf(`(//main//*[self::a or self::button][normalize-space()=%q])[1]`, label)
}

// follow clicks the first link or button with this label, which must lead to another page.
func (b tab) follow(label string) {
	b.t.Helper()
	b.load(chromedp.Click(control(label)))
}

// tabTo presses Tab until the focus is on what has this label or ID.
func (b tab) tabTo(name string) {
	b.t.Helper()
	for range 60 {
		b.do(chromedp.KeyEvent(kb.Tab))
		if eval[bool](b, fmt.Sprintf(`[document.activeElement.id, document.activeElement.innerText].includes(%q)`, name)) {
			return
		}
	}
	b.t.Fatalf("the keyboard does not reach %q", name)
}

func eval[T any](b tab, expression string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	must(b.t, err)
	return value
}

func (b tab) text(selector string) string {
	b.t.Helper()
	return eval[string](b, fmt.Sprintf(`document.querySelector(%q)?.innerText ?? ""`, selector))
}

func (b tab) shows(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		if !strings.Contains(b.text(selector), text) {
			b.t.Fatalf("%s does not show %q. The page has:\n%s", selector, text, b.text("main"))
		}
	}
}

// comesToShow waits without reloading, so it passes only if the page keeps itself fresh.
func (b tab) comesToShow(selector, text string) {
	b.t.Helper()
	testenv.Eventually(b.t, selector+" shows "+text, func() bool { return strings.Contains(b.text(selector), text) })
}
