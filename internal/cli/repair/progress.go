package repair

import (
	"fmt"
	"io"
	"time"
)

// progressGap is the least time between two lines about one step.
const progressGap = 2 * time.Second

type progress struct {
	out           io.Writer
	began, saidAt time.Time
}

func newProgress(out io.Writer) *progress { return &progress{out: out, began: time.Now()} }

func (p *progress) say(format string, args ...any) {
	p.saidAt = time.Now()
	fmt.Fprintf(p.out, "%4.0fs  %s\n", time.Since(p.began).Seconds(), fmt.Sprintf(format, args...))
}

// tick is say for a loop.
func (p *progress) tick(format string, args ...any) {
	if time.Since(p.saidAt) >= progressGap {
		p.say(format, args...)
	}
}
