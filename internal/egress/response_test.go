package egress

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

type parsed struct {
	status   int
	body     string
	reusable bool
}

func parse(from io.Reader) parsed {
	source := &io.LimitedReader{R: from, N: maxHeadBytes}
	r := response{reader: bufio.NewReaderSize(source, 2<<10)}
	if r.readStatus() != nil {
		return parsed{}
	}
	body := r.readRest(source)
	return parsed{r.status, string(body), r.reusable()}
}

const (
	statusOK = "HTTP/1.1 200 OK\r\n"
	hi       = "Content-Length: 2\r\n\r\nhi"
	chunks   = "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n"
)

var answers = map[string]parsed{
	statusOK + hi:                             {200, "hi", true},
	"\r\n" + statusOK + hi:                    {200, "hi", true},
	"HTTP/1.1 200\r\n" + hi:                   {200, "hi", true},
	"http/1.1  200OK\r\n" + hi:                {200, "hi", true},
	"HTTP/1.1 200 OK\ncontent-length:2\n\nhi": {200, "hi", true},
	"HTTP/1.1 100 Continue\r\nno colon\r\n\r\n" + statusOK + hi:         {200, "hi", true},
	"HTTP/1.1 100 Continue\r\n" + statusOK + hi:                         {200, "hi", true},
	"HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n" + hi:                {200, "hi", true},
	statusOK + "Set-Cookie: " + strings.Repeat("x", 9000) + "\r\n" + hi: {200, "hi", true},
	statusOK + "X-A: \x00\xff\r\n" + hi:                                 {200, "hi", true},
	statusOK + "Content-Length: 2\r\n" + hi:                             {200, "hi", true},
	statusOK + chunks + "\r\n":                                          {200, "hi", true},
	statusOK + chunks + "X-Trailer: a\r\n\r\n":                          {200, "hi", true},
	"HTTP/1.1 204 No Content\r\n\r\n":                                   {204, "", true},

	"HTTP/1.0 200 OK\r\n" + hi:                               {200, "hi", false},
	"HTTP/2 200\r\n" + hi:                                    {200, "hi", false},
	"HTTP/1.1 200 OK":                                        {200, "", false},
	statusOK + "Connection: upgrade, Close\r\n" + hi:         {200, "hi", false},
	statusOK + "no colon\r\n" + hi:                           {200, "hi", false},
	statusOK + "X-A : b\r\n" + hi:                            {200, "hi", false},
	statusOK + "X-A: b\r\n folded\r\n" + hi:                  {200, "hi", false},
	statusOK + "Content-Length: 1\r\n" + hi:                  {200, "h", false},
	statusOK + "Content-Length: -2\r\n\r\nhi":                {200, "hi", false},
	statusOK + "Content-Length: 2\r\n" + chunks + "\r\n":     {200, "hi", false},
	statusOK + "Transfer-Encoding: identity\r\n" + hi:        {200, "hi", false},
	statusOK + "Transfer-Encoding: chunked\r\n\r\nplain\r\n": {200, "", false},
	statusOK + chunks:                                        {200, "hi", false},
	statusOK + hi + "surplus":                                {200, "hi", false},
	"HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n":   {204, "", false},
	"HTTP/1.1 503 Busy\r\nno colon\r\n" + hi:                 {503, "hi", false},

	"HTTP/1.1 2000 OK\r\n" + hi: {},
	"HTTP/1.1 20":               {},
	"HTTP/1.1 OK\r\n" + hi:      {},
	"200 OK\r\n" + hi:           {},
	"ok":                        {},
}

func TestTheStatusLineDecides(t *testing.T) {
	for answer, want := range answers {
		if got := parse(strings.NewReader(answer)); got != want {
			t.Errorf("%.80q: got %+v, want %+v", answer, got, want)
		}
	}
}

// checkAnswer holds for any bytes. It takes net/http as the judge of those that net/http can read.
func checkAnswer(t interface{ Fatalf(string, ...any) }, answer []byte) {
	got := parse(bytes.NewReader(answer))
	if len(got.body) > keptBodyBytes || got.status != 0 && (got.status < 101 || got.status > 999) {
		t.Fatalf("%q gave %+v", answer, got)
	}
	if slow := parse(iotest.OneByteReader(bytes.NewReader(answer))); slow.status != got.status {
		t.Fatalf("%q gave %+v at once and %+v byte by byte", answer, got, slow)
	}
	if after := parse(strings.NewReader(statusOK + string(answer))); after.status != http.StatusOK {
		t.Fatalf("%q changed the status before it: %+v", answer, after)
	}
	strict, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(answer)), nil)
	if err != nil {
		return
	}
	defer strict.Body.Close()
	if strict.StatusCode < 200 || bytes.IndexByte(answer, '\n') > 1<<10 {
		return
	}
	if got.status != strict.StatusCode {
		t.Fatalf("%q gave %+v, and net/http the status %d", answer, got, strict.StatusCode)
	}
	body, err := io.ReadAll(strict.Body)
	if got.reusable && err == nil && strict.ProtoAtLeast(1, 1) && got.body != string(body[:min(len(body), keptBodyBytes)]) {
		t.Fatalf("%q gave %+v, and net/http the body %q", answer, got, body)
	}
}

func FuzzResponse(f *testing.F) {
	for answer := range answers {
		f.Add([]byte(answer))
	}
	f.Fuzz(func(t *testing.T, answer []byte) { checkAnswer(t, answer) })
}

// A plain test run only replays a fuzz target's seeds, so this mutates them, from a fixed seed.
func TestMutatedAnswers(t *testing.T) {
	pieces := rapid.SampledFrom([]string{
		statusOK, "HTTP/1.0 404 \r\n", "HTTP/1.1 103 Hints\r\n", hi, chunks, "\r\n", "\n", "\r", " ", ":", "0", "Connection: close\r\n",
	})
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			answer := []byte(statusOK + strings.Join(rapid.SliceOfN(pieces, 0, 5).Draw(t, "pieces"), ""))
			for range rapid.IntRange(0, 2).Draw(t, "changes") {
				answer[rapid.IntRange(0, len(answer)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "to")
			}
			checkAnswer(t, answer)
		}
	})
}
