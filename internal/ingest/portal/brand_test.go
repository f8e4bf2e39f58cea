package portal

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestEveryColourStaysReadable(t *testing.T) {
	if grey, _ := parseColor("#777"); contrast(grey, white) < 4.47 || contrast(grey, white) > 4.49 {
		t.Errorf("WCAG gives 4.48 for #777 on white, and this gives %f", contrast(grey, white))
	}
	rapid.Check(t, func(t *rapid.T) {
		given, _ := parseColor(rapid.StringMatching(`#[0-9a-f]{6}`).Draw(t, "colour"))
		var used []color
		for _, text := range regexp.MustCompile(`#\w+`).FindAllString(given.style(), -1) {
			c, _ := parseColor(text)
			used = append(used, c)
		}
		if used[0] != given || min(contrast(used[0], used[1]), contrast(used[2], lightGround), contrast(used[3], used[4]), contrast(used[5], darkGround)) < 4.5 {
			t.Fatal(given.style())
		}
	})
}

func TestBadLooksAreRefused(t *testing.T) {
	vs, err := parseViews()
	if err != nil {
		t.Fatal(err)
	}
	for s, want := range map[BrandSettings]string{
		{PortalColor: "red; }"}: "--portal-color", {PortalLogo: "http://a.test/a.png"}: "HTTPS", {PortalLogo: "https://a;b/a.png"}: "HTTPS",
		{PortalLogo: "brand.go"}: "must end in", {PortalLogo: "missing.png"}: "no such file",
	} {
		if _, err := s.brand(vs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", s, err)
		}
	}
	b, err := BrandSettings{PortalLogo: "https://cdn.a.test/a.png"}.brand(vs)
	if policy := (site{brand: b}).contentSecurityPolicy(); err != nil || !strings.Contains(policy, "img-src 'self' https://cdn.a.test;") {
		t.Errorf("%v: %s", err, policy)
	}
	for _, origin := range []string{"*", "https://*", "https://*.com", "a.test", "https://a.test/app", "https://a.test;script-src", "'self'"} {
		if _, err := frameAncestors([]string{origin}); err == nil {
			t.Errorf("%s is taken for an origin", origin)
		}
	}
	if got, err := frameAncestors([]string{"https://App.a.test/", " https://*.a.test:8443"}); got != "https://app.a.test https://*.a.test:8443" {
		t.Errorf("got %q, %v", got, err)
	}
}
