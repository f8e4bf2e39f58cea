package tier

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestAfter(t *testing.T) {
	var tiers Tiers
	if err := tiers.UnmarshalText([]byte("1m, 5m,30m,2h,12h")); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		attempts   int
		retryAfter time.Duration
		want       string
	}{
		{1, 0, "1m"},
		{5, 0, "12h"},
		{9, 0, "12h"},
		{1, time.Minute, "1m"},
		{1, 2 * time.Minute, "5m"},
		{4, 2 * time.Minute, "2h"},
		{1, math.MaxInt64, "12h"},
	} {
		if got := tiers.After(c.attempts, c.retryAfter); got.Name != c.want {
			t.Errorf("after %d attempts and Retry-After %s: got %s, want %s", c.attempts, c.retryAfter, got.Name, c.want)
		}
	}
}

func TestBadTiersAreNamed(t *testing.T) {
	for text, culprit := range map[string]string{"": `""`, "1m,,5m": `""`, "1m,60": `"60"`, "-1s": `"-1s"`, "0s": `"0s"`, "5000µs": `"5000µs"`} {
		if err := new(Tiers).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), culprit) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
