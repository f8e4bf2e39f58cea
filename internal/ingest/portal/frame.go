package portal

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strings"
)

// originForm is an origin as a content security policy names it, with nothing that could end the directive.
var originForm = regexp.MustCompile(`^https?://(\*\.[a-z0-9-]+\.)?[a-z0-9-]+(\.[a-z0-9-]+)*(:\d{1,5})?$`)

// frameAncestors checks the origins that may embed the tenants' pages, and joins them for the policy.
func frameAncestors(origins []string) (string, error) {
	var ancestors []string
	for origin := range strings.FieldsSeq(strings.Join(origins, " ")) {
		if origin = strings.ToLower(strings.TrimSuffix(origin, "/")); !originForm.MatchString(origin) {
			return "", fmt.Errorf("--portal-frame-origins: %q is not an origin such as https://app.example.com or https://*.example.com", origin)
		}
		ancestors = append(ancestors, origin)
	}
	return strings.Join(ancestors, " "), nil
}

// site is how one area presents itself to a browser.
type site struct {
	brand
	// ancestors is empty if its pages refuse all framing.
	ancestors string
}

func (s site) contentSecurityPolicy() string {
	return "default-src 'none'; style-src 'self'; script-src 'self'; " + strings.TrimSpace("img-src 'self' "+s.logoOrigin) +
		"; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors " + cmp.Or(s.ancestors, "'none'")
}

// frames reports whether the request is for a page in a frame, or from the script of one. Browsers say so only where
// they accept a Secure cookie. Elsewhere a frame is like any page, which works if it is on the same site as its parent.
func (s site) frames(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	return s.ancestors != "" && (destination == "iframe" || destination == "empty" && r.Header.Get(liveHeader) == "framed")
}

// cookieName keeps a frame's session apart from one in a tab of its own, which may be another tenant's.
func (v *visit) cookieName(name string) string {
	if v.Framed {
		return name + "_framed"
	}
	return name
}
