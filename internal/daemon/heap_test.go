package daemon

import "testing"

func TestTheHeapGrowsToItsFloorAndNoFasterBeyond(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		live, roots uint64
		want        int
	}{
		{0, 0, 1600}, {16 * mib, 0, 300}, {16 * mib, 8 * mib, 200}, {32 * mib, 0, 100}, {4096 * mib, mib, 100},
	} {
		if got := gcPercent(c.live, c.roots); got != c.want {
			t.Errorf("with %d MiB live and %d MiB of roots: %d%%, want %d%%", c.live/mib, c.roots/mib, got, c.want)
		}
	}
}
