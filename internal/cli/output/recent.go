package output

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Recent are the flags that say how much of a long list to show.
type Recent struct {
	Since string `env:"-" placeholder:"TIME" help:"Only from this time on: RFC 3339, a date in UTC, or an age such as 2h."`
	Until string `env:"-" placeholder:"TIME" help:"Only before this time."`
	Limit int    `env:"-" default:"20" help:"How many to show. 0 shows all."`
}

// Items reads that much of a list, to whose filters it adds its own.
func (r Recent) Items(ctx context.Context, client apiclient.Client, path string, filters map[string]string) iter.Seq2[json.RawMessage, error] {
	filters["since"], filters["until"] = moment(r.Since), moment(r.Until)
	return func(yield func(json.RawMessage, error) bool) {
		if r.Limit < 0 {
			yield(nil, errors.New("--limit must be positive, or 0 for all"))
			return
		}
		count := 0
		for item, err := range client.Items(ctx, path, filters) {
			if count++; !yield(item, err) || count == r.Limit {
				return
			}
		}
	}
}

// moment turns a date or an age into RFC 3339, and leaves anything else for the API to judge.
func moment(text string) string {
	if age, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(-age).UTC().Format(time.RFC3339Nano)
	}
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return date.Format(time.RFC3339)
	}
	return text
}
