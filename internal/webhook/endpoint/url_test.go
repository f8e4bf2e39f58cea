package endpoint_test

import (
	"testing"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

func TestCredentialsInURLs(t *testing.T) {
	for _, c := range []struct{ url, masked, inNotices string }{
		{"https://a.example/x@y", "https://a.example/x@y", "https://a.example/x@y"},
		{"https://ann:p@ss@a.example/", "https://***@a.example/", "https://ann@a.example/"},
		{"https://token@a.example", "https://***@a.example", "https://a.example"},
		{"https://token:@a.example", "https://***@a.example", "https://a.example"},
		{"https://a.example?to=a:b@c&key=k", "https://a.example?to=***&key=***", "https://a.example?to=a:b@c&key=k"},
		{"https://a.example/?token&dG9rZW4==#f", "https://a.example/?***&***#***", "https://a.example/?token&dG9rZW4==#f"},
		{"", "", ""},
	} {
		masked := endpoint.MaskURL(c.url)
		if masked != c.masked || endpoint.MaskURL(masked) != masked || endpoint.WithoutPassword(c.url) != c.inNotices {
			t.Errorf("%s: masked %s, in notices %s", c.url, masked, endpoint.WithoutPassword(c.url))
		}
	}
}
