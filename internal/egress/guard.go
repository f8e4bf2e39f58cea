package egress

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// guard decides which addresses may be dialled.
type guard struct {
	allowed  allowList
	resolver Resolver
}

var errNotHTTPS = fmt.Errorf("%w: the scheme must be https", ErrUnsafeURL)

// addresses resolves an origin and checks every address. Callers dial these and never the name, so that a second
// lookup cannot give another answer. A refusal does not name a resolved address, which would map the private network.
func (g *guard) addresses(ctx context.Context, o origin) ([]netip.Addr, error) {
	trusted := g.allowed.hasName(o.host)
	if !trusted && !o.isTLS && len(g.allowed.networks) == 0 {
		return nil, errNotHTTPS
	}
	addrs, err := g.resolve(ctx, o.host)
	if trusted || err != nil {
		return addrs, err
	}
	for _, addr := range addrs {
		switch {
		case g.allowed.hasAddress(addr):
		case !isPublic(addr):
			return nil, fmt.Errorf("%w: %s is, or resolves to, an address that is not public", ErrUnsafeURL, o.host)
		case !o.isTLS:
			return nil, errNotHTTPS
		}
	}
	return addrs, nil
}

// check judges an origin for registration. If its name does not resolve, only its spelling can count against it.
func (g *guard) check(ctx context.Context, o origin) error {
	_, err := g.addresses(ctx, o)
	switch {
	case err == nil || errors.Is(err, ErrUnsafeURL):
		return err
	case g.allowed.hasName(o.host):
		return nil
	case isPrivateName(o.host):
		return fmt.Errorf("%w: %s is not a public name", ErrUnsafeURL, o.host)
	case !o.isTLS:
		return errNotHTTPS
	default:
		return nil
	}
}

func (g *guard) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	found, err := g.resolver.LookupNetIP(ctx, "ip", host)
	if err != nil || len(found) == 0 {
		// The resolver's own message names the DNS server, which is not a tenant's business.
		reason := "the lookup failed"
		if dnsErr, ok := errors.AsType[*net.DNSError](err); err == nil || ok && dnsErr.IsNotFound {
			reason = "no such host"
		} else if isTimeout(err) {
			reason = "the lookup timed out"
		}
		return nil, &failure{kind: KindDNS, step: "resolving " + host, err: errors.New(reason)}
	}
	addrs := make([]netip.Addr, len(found))
	for i, addr := range found {
		addrs[i] = addr.Unmap()
	}
	return addrs, nil
}

// isPrivateName reports whether a name lies under a top-level domain that never resolves in public DNS.
func isPrivateName(host string) bool {
	host = strings.TrimSuffix(host, ".")
	switch host[strings.LastIndexByte(host, '.')+1:] {
	case "localhost", "local", "internal":
		return true
	}
	return false
}

var (
	globalUnicast = netip.MustParsePrefix("2000::/3")
	nat64         = netip.MustParsePrefix("64:ff9b::/96")

	notPublic = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),        // this network
		netip.MustParsePrefix("10.0.0.0/8"),       // private
		netip.MustParsePrefix("100.64.0.0/10"),    // carrier-grade NAT, and Alibaba's metadata
		netip.MustParsePrefix("127.0.0.0/8"),      // loopback
		netip.MustParsePrefix("168.63.129.16/32"), // Azure's host agent
		netip.MustParsePrefix("169.254.0.0/16"),   // link-local, and most clouds' metadata
		netip.MustParsePrefix("172.16.0.0/12"),    // private
		netip.MustParsePrefix("192.0.0.0/24"),     // protocol assignments, and Oracle's metadata
		netip.MustParsePrefix("192.0.2.0/24"),     // documentation
		netip.MustParsePrefix("192.88.99.0/24"),   // 6to4 relays
		netip.MustParsePrefix("192.168.0.0/16"),   // private
		netip.MustParsePrefix("198.18.0.0/15"),    // benchmarking
		netip.MustParsePrefix("198.51.100.0/24"),  // documentation
		netip.MustParsePrefix("203.0.113.0/24"),   // documentation
		netip.MustParsePrefix("224.0.0.0/3"),      // multicast, reserved and broadcast
		netip.MustParsePrefix("2001::/23"),        // protocol assignments, Teredo among them
		netip.MustParsePrefix("2001:db8::/32"),    // documentation
		netip.MustParsePrefix("2002::/16"),        // 6to4
		netip.MustParsePrefix("3ffe::/16"),        // the former 6bone
		netip.MustParsePrefix("3fff::/20"),        // documentation
	}
)

func isPublic(addr netip.Addr) bool {
	addr = addr.Unmap()
	if addr.Is6() {
		b := addr.As16()
		embedded := netip.AddrFrom4([4]byte(b[12:]))
		// On an IPv6-only network every IPv4 receiver has a NAT64 address, so the prefix cannot be refused whole.
		if nat64.Contains(addr) {
			return isPublic(embedded)
		}
		isISATAP := b[8]&^0x02 == 0 && b[9] == 0 && b[10] == 0x5e && b[11] == 0xfe
		if !globalUnicast.Contains(addr) || isISATAP && !isPublic(embedded) {
			return false
		}
	}
	return addr.IsValid() && !contains(notPublic, addr)
}

func contains(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// allowList holds what the operator exempts from both the HTTPS rule and the public-address rule.
type allowList struct {
	names    []string // one that starts with a dot stands for everything under it
	networks []netip.Prefix
}

func parseAllowList(entries []string) (allowList, error) {
	var l allowList
	for _, entry := range entries {
		entry = strings.ToLower(strings.TrimSpace(entry))
		if entry == "" {
			continue
		}
		if network, err := netip.ParsePrefix(entry); err == nil {
			l.networks = append(l.networks, network)
		} else if addr, err := netip.ParseAddr(strings.Trim(entry, "[]")); err == nil {
			addr = addr.Unmap()
			l.networks = append(l.networks, netip.PrefixFrom(addr, addr.BitLen()))
		} else if name := strings.TrimPrefix(entry, "*."); isName(name) && !endsInNumber(name) {
			l.names = append(l.names, strings.TrimSuffix(strings.TrimPrefix(entry, "*"), "."))
		} else {
			return allowList{}, fmt.Errorf("%q is not a name, an address or a CIDR; leave out any scheme and port", entry)
		}
	}
	return l, nil
}

func (l allowList) hasName(host string) bool {
	host = strings.TrimSuffix(host, ".")
	return slices.ContainsFunc(l.names, func(name string) bool {
		return host == name || name[0] == '.' && strings.HasSuffix(host, name)
	})
}

func (l allowList) hasAddress(addr netip.Addr) bool { return contains(l.networks, addr) }
