package egress

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func TestASilentAddressDoesNotHideAWorkingOne(t *testing.T) {
	r := plainReceiver(t, nil)
	dns := names{"hooks.example": {"2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8::4", "192.0.2.1"}}
	c := newClient(t, Settings{AllowHosts: []string{"hooks.example"}}, WithResolver(dns),
		WithDialer(dialFunc(func(ctx context.Context, address string) (net.Conn, error) {
			if address == "192.0.2.1:80" {
				return net.Dial("tcp", r.Listener.Addr().String())
			}
			<-ctx.Done()
			return nil, ctx.Err()
		})))
	got := post(t, c, "http://hooks.example/")
	wantResult(t, got, http.StatusOK, "")
	if got.Duration >= patience {
		t.Errorf("took %s", got.Duration)
	}
}

func TestOneAttemptTriesABoundedNumberOfAddresses(t *testing.T) {
	dns, dialer := names{}, &stubDialer{}
	for i := range 100 {
		dns["hooks.example"] = append(dns["hooks.example"], fmt.Sprint("192.0.2.", i))
	}
	c := newClient(t, Settings{AllowHosts: []string{"hooks.example"}}, WithResolver(dns), WithDialer(dialer))
	wantResult(t, post(t, c, "http://hooks.example/"), 0, KindConnection)
	if asked := dialer.addresses(); len(asked) != maxDials {
		t.Errorf("dialled %v", asked)
	}
}

// tunnelTo is a proxy that notes what it is asked for and connects to the given receiver whatever that is.
func tunnelTo(t *testing.T, r *receiver, asked chan<- string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Proxy-Authorization") != "Basic b3BzOmh1bnRlcjI=" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		asked <- req.Method + " " + req.RequestURI
		far, err := net.Dial("tcp", r.Listener.Addr().String())
		if err != nil {
			t.Error(err)
			return
		}
		defer far.Close()
		near, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		say(near, "HTTP/1.1 200 Connection established\r\n\r\n")
		go func() {
			defer near.Close()
			_, _ = io.Copy(near, far)
		}()
		_, _ = io.Copy(far, near)
	}
}

func TestTheProxyTunnelsToTheCheckedAddress(t *testing.T) {
	bothSchemes(t, func(t *testing.T, start func(testing.TB, http.HandlerFunc) *receiver) {
		r := tlsReceiver(t, func(w http.ResponseWriter, req *http.Request) {
			say(w, req.Host+" "+req.TLS.ServerName+req.Header.Get("Proxy-Authorization"))
		})
		asked := make(chan string, 10)
		proxy := start(t, tunnelTo(t, r, asked))
		dialer := &stubDialer{to: proxy.Listener.Addr().String()}
		through := func(user string) *Client {
			return newClient(t, Settings{
				EgressProxy:  strings.Replace(proxy.URL, "://", "://"+user+"@", 1),
				EgressCAFile: r.trusting(t).EgressCAFile,
			}, WithDialer(dialer), WithResolver(names{"example.com": {publicV4}, "private.example": {"10.0.0.1"}}))
		}

		c := through("ops:hunter2")
		for range 2 {
			if got := post(t, c, "https://example.com/"); got.ErrorKind != "" || string(got.Body) != "example.com example.com" {
				t.Fatalf("got %+v", got)
			}
		}
		wantResult(t, post(t, c, "https://private.example/"), 0, KindUnsafeURL)
		if first := <-asked; first != "CONNECT "+publicV4+":443" || len(asked) > 0 {
			t.Errorf("the proxy was asked %q and %d more", first, len(asked))
		}
		if got := dialer.addresses(); !slices.Equal(got, []string{dialer.to}) {
			t.Errorf("dialled %v", got)
		}

		// The proxy's 407 must not pass for the receiver's, which most profiles would not retry.
		refused := post(t, through("ops:hunter3"), "https://example.com/")
		wantResult(t, refused, 0, KindConnection)
		if !strings.Contains(refused.Error, "proxy: it answered 407") || strings.Contains(refused.Error, "hunter") {
			t.Errorf("error %q", refused.Error)
		}
	})
}

func TestProxyVariablesAreIgnored(t *testing.T) {
	t.Setenv("HTTPS_PROXY", "http://proxy.example:3128")
	dialer := &stubDialer{}
	c := newClient(t, Settings{}, WithResolver(names{"example.com": {publicV4}}), WithDialer(dialer))
	post(t, c, "https://example.com/")
	if got := dialer.addresses(); !slices.Equal(got, []string{publicV4 + ":443"}) {
		t.Errorf("dialled %v", got)
	}
}
