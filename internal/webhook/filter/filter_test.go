package filter

import (
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

func input(data string) *Input {
	return NewInput(&event.Event{
		Tenant: "acme", Type: "upload.completed", ID: "evt_1", Key: "k",
		Time: time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC), Data: []byte(data),
	})
}

func mustCompile(t testing.TB, expr string) *Filter {
	t.Helper()
	f, err := Compile(expr)
	if err != nil {
		t.Fatalf("Compile(%q): %v", expr, err)
	}
	return f
}

const sample = `{"rows":12,"price":1.10,"big":9007199254740993,"unsigned":18446744073709551615,"huge":99999999999999999999,
	"ok":true,"none":null,"tags":["a","b"],"items":[{"qty":1},{"qty":5}],"user":{"email":"a@example.com"},"a-b":1,"type":"inner"}`

func TestMatch(t *testing.T) {
	in := input(sample)
	for expr, want := range map[string]bool{
		`type == "upload.completed"`:                             true,
		`type.startsWith("upload.") && tenant == "acme"`:         true,
		`type in ["a", "b"]`:                                     false,
		`event.type == event_type && event.id == id`:             true,
		`event.tenant == "acme" && event.key == "k" && key > ""`: true,
		`type(data.rows) == int && data.type == "inner"`:         true,
		`data.tags.exists(type, type == "a")`:                    true,
		`time == timestamp("2026-01-05T10:00:00Z")`:              true,
		`event.time.getHours() == 10`:                            true,
		`data.rows > 10 && event.data.rows < 12.5`:               true,
		`data.rows == 12.0 && data.price == 1.1`:                 true,
		`data.rows in [11, 12] && data.price > 1`:                true,
		`data.rows > 12`:                                         false,
		`data.big == 9007199254740993`:                           true,
		`data.big == 9007199254740992`:                           false,
		`data.unsigned == 18446744073709551615u`:                 true,
		`data.huge == "99999999999999999999"`:                    true,
		`data.ok`:                                                true,
		`data.none == null`:                                      true,
		`"b" in data.tags && size(data.tags) == 2`:               true,
		`data.items.exists(i, i.qty > 4)`:                        true,
		`data.items.map(i, i.qty) == [1, 5]`:                     true,
		`data.items[0] == {"qty": 1}`:                            true,
		`data.user.email.matches("(?i)@EXAMPLE[.]com$")`:         true,
		`has(data.absent) || has(event.data.absent)`:             false,
		`data.?absent.orValue(3) == 3`:                           true,
		`data["a-b"] == 1`:                                       true,
	} {
		if got, err := mustCompile(t, expr).Match(in); got != want || err != nil {
			t.Errorf("%s = %v, %v; want %v", expr, got, err, want)
		}
	}
}

func TestMatchFails(t *testing.T) {
	for expr, want := range map[string]string{
		`data.absent > 1`:    "absent",
		`data.rows`:          "boolean",
		`data.tags > 1`:      "overload",
		`data.rows / 0 == 1`: "zero",
	} {
		got, err := mustCompile(t, expr).Match(input(sample))
		if got || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s = %v, %v; want an error about %q", expr, got, err, want)
		}
	}
}

func TestCompileRefuses(t *testing.T) {
	for expr, want := range map[string]string{
		` `:                             "empty",
		`data.rows >`:                   "line 1, column 12",
		`1 + 1`:                         "boolean",
		`type`:                          "boolean",
		`payload.rows > 1`:              "the variables are",
		`tenant == 1`:                   "overload",
		`id.matches("(")`:               "not valid",
		`id.matches("(ab){900}")`:       "regex",
		`id.matches(data.pattern)`:      "in quotes",
		`time > timestamp("yesterday")`: "timestamp",
		strings.Repeat("true&&", 700):   "too long",
		strings.Repeat("(", 1000):       "recursion",
	} {
		_, err := Compile(expr)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("Compile(%.40q) = %v; want one line about %q", expr, err, want)
		}
	}
}

func TestDataIsDecodedLazilyAndOnce(t *testing.T) {
	in := input(`{"rows":1}`)
	if _, err := mustCompile(t, `type == "x"`).Match(in); err != nil || in.data != nil {
		t.Fatalf("a filter on the type alone decoded data (error %v)", err)
	}
	f := mustCompile(t, `data.rows == 1`)
	for range 2 {
		if ok, err := f.Match(in); !ok || err != nil {
			t.Fatalf("Match = %v, %v", ok, err)
		}
		in.event.Data = nil
	}
}

// Without the limit each of these takes minutes or all memory.
func TestCostIsBounded(t *testing.T) {
	data := `{"s":"` + strings.Repeat("a", 200_000) + `","short":"abcdefgh","l":[` + strings.Repeat("1,", 50_000) + `1]}`
	for name, expr := range map[string]string{
		"nested loops":     `data.l.all(a, data.l.all(b, data.l.all(c, true)))`,
		"search in a loop": `data.l.all(a, !(2 in data.l))`,
		"deep equality":    `data.l.all(a, data == data)`,
		"size in a loop":   `data.l.all(a, size(data.s) > 0)`,
		"regex in a loop":  `data.l.all(a, !data.s.matches("a+b"))`,
		"one large regex":  `data.s.matches("(a?){200}b")`,
		"doubling string":  `[data.short]` + strings.Repeat(".map(x,x+x)", 60) + `.size() > 0`,
		"doubling list":    `[data.l]` + strings.Repeat(".map(x,x+x)", 40) + `.all(x, !(2 in x))`,
		"doubling tree":    `[data.short]` + strings.Repeat(".map(x,[x,x])", 60) + `.all(x, x == x)`,
		"tree by binding":  `[data.short].all(x,` + strings.Repeat("[[x,x,x,x,x,x,x,x]].all(x,", 14) + `x == x` + strings.Repeat(")", 15),
	} {
		t.Run(name, func(t *testing.T) {
			f, err := Compile(expr)
			if err == nil {
				_, err = f.Match(input(data))
			}
			if err == nil || !strings.Contains(err.Error(), "limit") {
				t.Errorf("got %v; want a limit to be hit", err)
			}
		})
	}
}

func TestOrdinaryFiltersFitTheLargestEvent(t *testing.T) {
	in := input(`{"n":1,"s":"` + strings.Repeat("a", event.MaxSize-20_000) + `z","l":[` + strings.Repeat(`{"q":1},`, 2000) + `{"q":2}]}`)
	for _, expr := range []string{`data.n == 1`, `data.s.contains("z")`, `data.s != "x"`, `data.l.exists(i, i.q == 2)`, `data != null`} {
		if ok, err := mustCompile(t, expr).Match(in); !ok || err != nil {
			t.Errorf("%s = %v, %v", expr, ok, err)
		}
	}
}

func BenchmarkMatch(b *testing.B) {
	f, in := mustCompile(b, `type == "upload.completed" && data.rows > 10`), input(sample)
	b.ReportAllocs()
	for b.Loop() {
		if ok, err := f.Match(in); !ok {
			b.Fatal(err)
		}
	}
}
