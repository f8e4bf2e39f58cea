package portal

import (
	"strings"
	"testing"
	"time"
)

func TestWording(t *testing.T) {
	deep := strings.Repeat("[", 100) + strings.Repeat("1,", 10_000) + "1" + strings.Repeat("]", 100)
	for _, c := range [][2]string{
		{count(1234567), "1,234,567"},
		{count(100), "100"},
		{compact(999.6), "1k"},
		{compact(12_345), "12k"},
		{percent(99.99), "99.9%"},
		{percent(100 * 0.29), "29%"},
		{duration(1500 * time.Millisecond), "1.5 s"},
		{relative(-59*time.Minute - 40*time.Second), "1 h ago"},
		{relative(90 * time.Second), "in 2 min"},
		{due(time.Now().Add(-time.Hour)), "due now"},
		{text([]byte("\x1f\x8b\x00ok\n")), "\ufffd\ufffd\ufffdok\n"},
		{indent([]byte(deep)), deep},
	} {
		if c[0] != c[1] {
			t.Errorf("got %.40q, want %.40q", c[0], c[1])
		}
	}
}
