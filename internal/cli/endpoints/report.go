package endpoints

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
)

// The results of a row. All but failed are the API's.
const (
	created = "created"
	exists  = "exists"
	valid   = "valid"
	failed  = "failed"
)

const progressInterval = 2 * time.Second

// outcome is what became of a row.
type outcome struct {
	Row    int    `json:"row"`
	Result string `json:"result"`
	ID     string `json:"id,omitempty"`
	Tenant string `json:"tenant,omitempty"`
	// Secret is set if the row had none.
	Secret  string `json:"secret,omitempty"`
	Error   string `json:"error,omitempty"`
	Message string `json:"message,omitempty"`
}

// report prints rows on standard output, and failures and progress on standard error.
type report struct {
	total, done    int
	counts         map[string]int
	dryRun, asJSON bool
	lastProgress   time.Time
}

func newReport(total int, dryRun, asJSON bool) *report {
	return &report{total: total, counts: map[string]int{}, dryRun: dryRun, asJSON: asJSON, lastProgress: time.Now()}
}

func (r *report) add(o outcome) (err error) {
	r.done++
	r.counts[o.Result]++
	switch {
	case r.asJSON:
		err = json.NewEncoder(os.Stdout).Encode(o)
	case o.Result == failed:
		fmt.Fprintf(os.Stderr, "row %d: %s\n", o.Row, output.Clean(o.Message))
	case o.Secret != "":
		_, err = fmt.Printf("row %d: created %s with the new secret %s\n", o.Row, o.ID, o.Secret)
	}
	if r.done < r.total && time.Since(r.lastProgress) >= progressInterval {
		r.summarize()
	}
	return err
}

func (r *report) summarize() {
	r.lastProgress = time.Now()
	made := fmt.Sprintf("%d created", r.counts[created])
	if r.dryRun {
		made = fmt.Sprintf("%d would be created", r.counts[valid])
	}
	fmt.Fprintf(os.Stderr, "%d of %d rows: %s, %d already there, %d failed\n", r.done, r.total, made, r.counts[exists], r.counts[failed])
}

func (r *report) finish() error {
	r.summarize()
	if r.counts[failed] > 0 {
		return fmt.Errorf("%d of %d rows failed; fix them, and import the file again", r.counts[failed], r.total)
	}
	return nil
}
