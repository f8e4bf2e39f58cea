package gate

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// auditInterval is how long a write may go unreported before the deliverers' commits are asked instead.
const auditInterval = 500 * time.Millisecond

func (g *Gate) readReports(ctx context.Context) {
	for ctx.Err() == nil {
		fetches := g.reports.PollFetches(ctx)
		if fetches.NumRecords() == 0 {
			monitor.Sleep(ctx, auditInterval) // an error, which the client has logged and the audit makes up for
			continue
		}
		now := time.Now()
		g.mu.Lock()
		for r := range fetches.RecordsAll() {
			if load, err := record.DecodeLoad(r.Value); err == nil {
				g.books.report(load, now)
			}
		}
		g.books.release(g.books.isRead)
		g.reopen()
		g.mu.Unlock()
		if g.opened == nil {
			g.rest(ctx)
		}
	}
}

// rest is for a gate at which nothing waits, so that fewer fetches will do, and fewer still while it writes nothing.
func (g *Gate) rest(ctx context.Context) {
	const step, most = auditInterval / 5, 10
	for i, idle := 0, true; idle && i < most && monitor.Sleep(ctx, step); i++ {
		g.mu.Lock()
		idle = !g.books.unreadSince(time.Now())
		g.mu.Unlock()
	}
}

// audit keeps work moving where no report will come: the deliverer is of a release that makes none, or the records are
// gone from the topic.
func (g *Gate) audit(ctx context.Context) {
	began := time.Now()
	g.mu.Lock()
	if g.books.expire(began) {
		g.reopen()
	}
	overdue := g.books.unreadSince(began.Add(-auditInterval))
	g.mu.Unlock()
	if !overdue {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	standings, err := kafka.Standings(ctx, kadm.NewClient(g.producer), g.topics.Group("deliverer"), g.topic)
	if err != nil {
		g.mon.Log.Debug().Err(err).Msg("cannot read the deliverers' offsets")
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.books.release(func(w *wave) bool {
		s := standings[kafka.Partition{Topic: g.topic, Number: w.partition}]
		return w.ackedAt.Before(began) && (w.offset < s.Next() || w.offset >= s.End)
	}) {
		g.reopen()
	}
}
