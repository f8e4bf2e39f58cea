package daemon

import "testing"

func TestTheHeapGrowsToItsFloorAndNoFasterBeyond(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		live, roots uint64
		want        int
	}{
		{0, 0, 1300}, {13 * mib, 0, 300}, {13 * mib, 13 * mib, 150}, {26 * mib, 0, 100}, {4096 * mib, mib, leastPercent},
	} {
		if got := gcPercent(c.live, c.roots); got != c.want {
			t.Errorf("with %d MiB live and %d MiB of roots: %d%%, want %d%%", c.live/mib, c.roots/mib, got, c.want)
		}
	}
}
