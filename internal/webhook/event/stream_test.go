package event

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func readAll(r io.Reader) ([]Item, error) {
	var items []Item
	for stream := NewStream(r); ; {
		item, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return items, nil
		}
		if err != nil {
			return items, err
		}
		items = append(items, item)
	}
}

// trickle splits text at every byte, so that each token and character straddles two reads.
func trickle(text string) io.Reader { return iotest.OneByteReader(strings.NewReader(text)) }

func TestStreamReadsWhatARequestDoes(t *testing.T) {
	for count, bodies := range map[int]map[string]string{1: untidy, 2: pairs} {
		for name, body := range bodies {
			t.Run(name, func(t *testing.T) {
				items, err := readAll(trickle(body))
				if err != nil || len(items) != count {
					t.Fatalf("got %d events, %v", len(items), err)
				}
				for _, item := range items {
					e, err := settings.FromRecord(nil, item.Text, nil)
					is(want)(t, e, err)
				}
			})
		}
	}
	for body, text := range faultsInSeries {
		_, err := readAll(trickle(body))
		wantError(t, err, Invalid, text)
	}
}

func TestStreamCountsLinesAcrossReads(t *testing.T) {
	items, err := readAll(strings.NewReader(strings.Repeat(untidy["pretty"]+"\r\n\r\n", 2000)))
	if err != nil || len(items) != 2000 {
		t.Fatalf("got %d events, %v", len(items), err)
	}
	for i, item := range items {
		if item.Line != 1+5*i {
			t.Fatalf("event %d is on line %d", i+1, item.Line)
		}
	}
}

type endless byte

func (c endless) Read(b []byte) (int, error) {
	for i := range b {
		b[i] = byte(c)
	}
	return len(b), nil
}

func TestStreamStopsAtAnEndlessEvent(t *testing.T) {
	_, err := readAll(io.MultiReader(strings.NewReader(clean+"\n"+`{"data":"`), endless('x')))
	wantError(t, err, TooLarge, "event 2, line 2: the event is too large")
}

func TestWithID(t *testing.T) {
	for _, body := range []string{edit(`"id":"7",`, ""), edit(`"7"`, ` null `), connect(edit(`"7"`, `null`))} {
		items, err := readAll(strings.NewReader("\n" + body))
		if err != nil || items[0].ID != "" {
			t.Fatalf("got %v, %v", items, err)
		}
		e, err := settings.FromRecord(nil, items[0].WithID("7"), nil)
		is(want)(t, e, err)
	}
}
