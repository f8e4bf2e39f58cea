package reload_test

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/store/reload"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestASettingFollowsItsFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "secret")
	must(t, os.WriteFile(path, []byte("first\n"), 0o600))
	value, err := reload.FromFile("SECRET", path)
	must(t, err)
	for _, step := range [][2]string{{"first", "first"}, {"second\n", "second"}, {"", "second"}, {"third", "third"}} {
		must(t, os.WriteFile(path, []byte(step[0]), 0o600))
		if got := reload.Current("SECRET", value); got != step[1] {
			t.Errorf("with %q in the file, got %q", step[0], got)
		}
	}
	must(t, os.Remove(path))
	if got := [3]string{reload.Current("SECRET", value), reload.Current("SECRET", "a flag's"), reload.Current("OTHER", value)}; got != [3]string{"third", "a flag's", "first"} {
		t.Errorf("got %q", got)
	}
}

func TestATransportFollowsItsAuthority(t *testing.T) {
	old, err := servers.LoopbackCertificates()
	must(t, err)
	rotated, err := servers.LoopbackCertificates()
	must(t, err)
	pair, err := tls.X509KeyPair([]byte(rotated.Cert), []byte(rotated.Key))
	must(t, err)
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	server.StartTLS()
	defer server.Close()

	path := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(path, []byte(old.CA), 0o600))
	trust, err := reload.Files{CA: path}.Open()
	must(t, err)
	client := &http.Client{Transport: &reload.Transport{TLS: trust}}
	for _, step := range []struct {
		what, text string
		trusted    bool
	}{{"old", old.CA, false}, {"new", rotated.CA, true}, {"half-written", rotated.CA[:100], true}, {"old again", old.CA, false}} {
		must(t, os.WriteFile(path, []byte(step.text), 0o600))
		response, err := client.Get(server.URL)
		if err == nil {
			response.Body.Close()
		}
		if client.CloseIdleConnections(); (err == nil) != step.trusted {
			t.Errorf("with the %s file: %v", step.what, err)
		}
	}
}
