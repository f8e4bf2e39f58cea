package endpoint

import (
	"strings"
	"unicode"
)

const mask = "***"

// Trim removes what comes along when a value is pasted: white space, and the invisible characters of web pages.
func Trim(pasted string) string {
	return strings.TrimFunc(pasted, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// cutUser splits a URL around its user part, where net/url does. Of a URL that has none, before is the whole.
func cutUser(url string) (before, user, after string, found bool) {
	start := strings.Index(url, "://") + len("://")
	if start < len("://") {
		return url, "", "", false
	}
	authority := url[start:]
	if end := strings.IndexAny(authority, "/?#"); end >= 0 {
		authority = authority[:end]
	}
	at := strings.LastIndexByte(authority, '@')
	if at < 0 {
		return url, "", "", false
	}
	return url[:start], authority[:at], url[start+at+1:], true
}

// MaskURL hides every part of a URL that may be a credential: the user and password, the query's values, and the
// fragment. Masking twice changes nothing more.
func MaskURL(url string) string {
	if before, _, after, found := cutUser(url); found {
		url = before + mask + "@" + after
	}
	url, fragment, _ := strings.Cut(url, "#")
	if base, query, _ := strings.Cut(url, "?"); query != "" {
		parameters := strings.Split(query, "&")
		for i, parameter := range parameters {
			// Without a value, the name is the token.
			if name, value, _ := strings.Cut(parameter, "="); strings.Trim(value, "=") != "" {
				parameters[i] = name + "=" + mask
			} else {
				parameters[i] = mask
			}
		}
		url = base + "?" + strings.Join(parameters, "&")
	}
	if fragment != "" {
		url += "#" + mask
	}
	return url
}

// WithoutPassword leaves out a URL's password. A user with no password is a token, so that is left out too.
func WithoutPassword(url string) string {
	before, user, after, _ := cutUser(url)
	if name, password, _ := strings.Cut(user, ":"); name != "" && password != "" {
		return before + name + "@" + after
	}
	return before + after
}

// SealURL sets URL and SealedURL from a whole URL.
func (e *Endpoint) SealURL(keys Keys, whole string) {
	if e.URL, e.SealedURL = MaskURL(whole), nil; e.URL != whole {
		e.SealedURL = keys.Seal([]byte(whole), e.urlContext())
	}
}

// OpenURL returns the whole URL. It needs only ID, URL and SealedURL.
func (e *Endpoint) OpenURL(keys Keys) (string, error) {
	if len(e.SealedURL) == 0 {
		return e.URL, nil
	}
	whole, err := keys.Open(e.SealedURL, e.urlContext())
	if err != nil {
		return "", err
	}
	// An instance of an earlier release, which knows only URL, may have changed that during an upgrade.
	if MaskURL(string(whole)) != e.URL {
		return e.URL, nil
	}
	return string(whole), nil
}

func (e *Endpoint) urlContext() string { return "URL of " + e.sealContext() }
