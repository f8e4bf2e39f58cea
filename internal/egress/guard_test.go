package egress

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// The public addresses in these tests reach only stubDialer.
const (
	publicV4 = "93.184.216.34"
	publicV6 = "2606:2800:220:1::1"
)

func testNames() names {
	return names{
		"example.com":           {publicV4, publicV6},
		"mapped.example":        {"::ffff:" + publicV4},
		"xn--bcher-kva.example": {publicV4},
		"localhost":             {"127.0.0.1"},
		"private.example":       {"10.1.2.3"},
		"mixed.example":         {publicV4, "10.1.2.3"},
		"mixed6.example":        {publicV4, "fd00::1"},
		"hooks.corp.example":    {"192.168.0.9"},
		"notcorp.example":       {"192.168.0.9"},
	}
}

func TestUnsafeURLsAreRefusedAndNeverDialled(t *testing.T) {
	hosts := strings.Fields(`
		127.0.0.1 127.255.0.9 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 169.254.169.254
		100.64.0.1 100.100.100.200 168.63.129.16 192.0.0.192 192.0.2.1 198.18.0.1 198.51.100.1 203.0.113.1
		224.0.0.1 240.0.0.1 255.255.255.255
		[::] [::1] [0:0:0:0:0:0:0:1] [fe80::1] [fec0::1] [fc00::1] [fd00:ec2::254] [ff02::1] [100::1] [2001:db8::1]
		[::ffff:127.0.0.1] [::FFFF:7F00:1] [::ffff:169.254.169.254] [::127.0.0.1] [::ffff:0:10.0.0.1]
		[64:ff9b::127.0.0.1] [64:ff9b::a9fe:a9fe] [64:ff9b:1::1] [2002:7f00:1::] [2001:0:4136:e378:8000:63bf:3fff:fdd2]
		[2606:2800::5efe:10.0.0.1] [fe80::1%25eth0] [2606:2800:220:1::1%25eth0]
		2130706433 0x7f000001 0X7F.0.0.1 0177.0.0.1 017700000001 127.1 0 127.0.0.1. 127.000.000.001 １２７.０.０.１ 127。0。0。1
		localhost LOCALHOST
		private.example mixed.example mixed6.example example.com@10.0.0.1 example.com:443@[::1]:8443`)
	urls := []string{"http://example.com/", "http://unknown.example/", "ftp://example.com/", "file:///etc/hosts"}
	for _, host := range hosts {
		urls = append(urls, "https://"+host+"/hook")
	}

	dialer := &stubDialer{}
	c := newClient(t, Settings{}, WithResolver(testNames()), WithDialer(dialer))
	for _, url := range urls {
		if err := c.CheckURL(t.Context(), url); !errors.Is(err, ErrUnsafeURL) {
			t.Errorf("CheckURL(%s) = %v", url, err)
		}
		if got := post(t, c, url); got.ErrorKind != KindUnsafeURL || strings.Contains(got.Error, "10.1.2.3") {
			t.Errorf("Post(%s) = %+v", url, got)
		}
	}
	if asked := dialer.addresses(); len(asked) > 0 {
		t.Errorf("dialled %v", asked)
	}
}

func TestPublicURLsPass(t *testing.T) {
	c := newClient(t, Settings{}, WithResolver(testNames()))
	for _, url := range []string{
		"https://example.com", "HTTPS://EXAMPLE.com:8443/a?b=c#d", "https://user:pw@example.com/", "https://bücher.example/",
		"https://mapped.example/", "https://" + publicV4, "https://[" + publicV6 + "]/", "https://[64:ff9b::" + publicV4 + "]/",
		"https://172.32.0.1/", "https://100.128.0.1/", "https://not-yet-in-dns.example/",
	} {
		if err := c.CheckURL(t.Context(), url); err != nil {
			t.Errorf("CheckURL(%s) = %v", url, err)
		}
	}
}

func TestInvalidURLs(t *testing.T) {
	c := newClient(t, Settings{})
	for _, url := range []string{
		"", "example.com/hook", "https://", "https:///hook", "https:example.com", "https://exa mple.com", "https://a..b/",
		"https://example.com:0/", "https://example.com:65536/", "https://example.com:x/", "https://[::1", "https://a!b/",
		"https://example.com/a\r\nX: y", "https://example.com/\x00", "https://example.com/\xff", "https://u:hunter2@/?hunter2",
		"https://example.com/" + strings.Repeat("a", maxURLLength),
	} {
		if err := c.CheckURL(t.Context(), url); !errors.Is(err, ErrInvalidURL) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("CheckURL(%.60q) = %v", url, err)
		}
	}
}

func TestAllowHostsLiftsBothRulesForWhatItLists(t *testing.T) {
	s := Settings{AllowHosts: []string{"10.1.0.0/16", " LocalHost ", "*.corp.example", "fd00::1", ""}}
	c := newClient(t, s, WithResolver(testNames()))
	for url, allowed := range map[string]bool{
		"http://10.1.2.3/":                  true,
		"http://[::ffff:10.1.2.3]/":         true,
		"http://private.example/":           true,
		"http://localhost:8080/":            true,
		"http://hooks.corp.example/":        true,
		"http://[fd00::1]/":                 true,
		"https://mixed.example/":            true,
		"http://new.corp.example/":          true,
		"http://unknown.example/":           false,
		"https://app.localhost./":           false,
		"https://metadata.google.internal/": false,
		"http://mixed.example/":             false,
		"http://example.com/":               false,
		"https://10.2.0.1/":                 false,
		"https://127.0.0.1/":                false,
		"https://notcorp.example/":          false,
	} {
		if err := c.CheckURL(t.Context(), url); (err == nil) != allowed {
			t.Errorf("CheckURL(%s) = %v", url, err)
		}
	}
}

func TestBadSettingsNameTheirFlag(t *testing.T) {
	for _, c := range []struct {
		flag     string
		settings Settings
	}{
		{"--allow-hosts", Settings{AllowHosts: []string{"10.0.0.0/33"}}},
		{"--allow-hosts", Settings{AllowHosts: []string{"localhost:8080"}}},
		{"--allow-hosts", Settings{AllowHosts: []string{"*"}}},
		{"--egress-proxy", Settings{EgressProxy: "socks5://u:hunter2@proxy"}},
		{"--egress-ca-file", Settings{EgressCAFile: "missing.pem"}},
		{"--egress-ca-file", Settings{EgressCAFile: "guard.go"}},
	} {
		_, err := New(c.settings)
		if err == nil || !strings.HasPrefix(err.Error(), c.flag) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("New(%+v) = %v", c.settings, err)
		}
	}
}

func TestMappedLoopbackSeesNoConnection(t *testing.T) {
	r := tlsReceiver(t, nil)
	_, port, _ := net.SplitHostPort(r.Listener.Addr().String())
	url := "https://[::ffff:127.0.0.1]:" + port
	wantResult(t, post(t, newClient(t, Settings{}), url), 0, KindUnsafeURL)

	wantResult(t, post(t, newClient(t, r.trusting(t)), url), http.StatusOK, "")
	if n := r.connections.Load(); n != 1 {
		t.Errorf("%d connections, want only that of the client which allows loopback", n)
	}
}

func TestEveryConnectionIsCheckedAndGoesToTheCheckedAddress(t *testing.T) {
	r := tlsReceiver(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Connection", "close") })
	dns, dialer := names{"example.com": {publicV4}}, &stubDialer{to: r.Listener.Addr().String()}
	c := newClient(t, Settings{EgressCAFile: r.trusting(t).EgressCAFile}, WithResolver(dns), WithDialer(dialer))

	wantResult(t, post(t, c, "https://example.com/"), http.StatusOK, "")
	dns["example.com"] = []string{"10.0.0.1"}
	wantResult(t, post(t, c, "https://example.com/"), 0, KindUnsafeURL)
	if asked := dialer.addresses(); !slices.Equal(asked, []string{publicV4 + ":443"}) {
		t.Errorf("dialled %v", asked)
	}
}

func TestWrappingAnAddressNeverMakesItPublic(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v4 := netip.AddrFrom4([4]byte(rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "address")))
		if isPublic(v4) && (!v4.IsGlobalUnicast() || v4.IsPrivate()) {
			t.Fatalf("%s counts as public", v4)
		}
		for _, prefix := range []string{"::", "::ffff:", "::ffff:0:", "64:ff9b::", "64:ff9b:1::", "2606:2800::200:5efe:"} {
			if wrapped := netip.MustParseAddr(prefix + v4.String()); isPublic(wrapped) && !isPublic(v4) {
				t.Fatalf("%s counts as public", wrapped)
			}
		}
	})
}

func FuzzParseTarget(f *testing.F) {
	for _, seed := range []string{"https://u:p@bücher.example:8443/a b?c=d é#f", "http://[::1%25lo]/", "https://0x7f.1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, url string) {
		target, err := parseTarget(url)
		if err != nil {
			if !errors.Is(err, ErrInvalidURL) && !errors.Is(err, ErrUnsafeURL) {
				t.Fatalf("unclassified error %v", err)
			}
			return
		}
		unprintable := func(r rune) bool { return r <= ' ' || r > '~' }
		if !strings.HasPrefix(target.path, "/") || strings.ContainsFunc(target.path+target.hostHeader+target.host, unprintable) {
			t.Fatalf("%q would break the request: %+v", url, target)
		}
	})
}
