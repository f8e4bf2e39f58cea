package deliverer

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/notice"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

func (d *deliverer) carryOut(job *lane.Job) {
	switch job.Action {
	case lane.Send:
		d.attempt(job)
	case lane.Park:
		d.park(job)
	case lane.Expire:
		d.expire(job)
	case lane.Mention:
		// The attempt's outcome will outrank this one, so it may be lost.
		d.producer.TryProduce(d.work, kafka.ProgressRecord(d.outcomesTopic, job.Delivery.Progress(record.Status_STATUS_IN_FLIGHT)), nil)
	}
}

// park uses the shortest tier that outlasts any wait that the delivery still has.
func (d *deliverer) park(job *lane.Job) {
	parked := following(job.Delivery)
	through := d.settings.Tiers.RetryTiers.Distinct().After(1, time.Until(record.Time(parked.NotBefore)))
	parked.NotBefore = max(parked.NotBefore, time.Now().Add(through.Delay).UnixMicro())
	writes := d.writesOf(job)
	writes.retry(through, parked)
	writes.finish(nil)
}

func (d *deliverer) expire(job *lane.Job) {
	d.giveUp(job, fmt.Sprintf("waited in the backlog for more than %s", d.settings.BacklogMaxAge))
	d.metrics.expired.Inc()
}

// giveUp exhausts a delivery without a request.
func (d *deliverer) giveUp(job *lane.Job, why string) {
	const maxReason = 500
	ended := following(job.Delivery)
	ended.Last = &record.LastAttempt{
		At: ended.Last.GetAt(), StatusCode: ended.Last.GetStatusCode(), Error: strings.ToValidUTF8(why[:min(len(why), maxReason)], ""),
	}
	writes := d.writesOf(job)
	writes.exhaustedNotice(ended)
	writes.finish(ended.Progress(record.Status_STATUS_EXHAUSTED))
}

// writes is all that one job puts in Kafka. The job is settled when Kafka has every one. If any fails for good, the
// job is never settled and the stage stops, so the delivery's offset stays open for the next owner.
type writes struct {
	d   *deliverer
	job *lane.Job
	// again is for Settle.
	again *record.Delivery
	// pending counts unanswered writes, plus one until finish.
	pending atomic.Int32
}

func (d *deliverer) writesOf(job *lane.Job) *writes {
	w := &writes{d: d, job: job}
	w.pending.Store(1)
	return w
}

func (w *writes) retry(through tier.Tier, delivery *record.Delivery) {
	w.add(kafka.DeliveryRecord(w.d.topics.Retry(through), delivery))
}

func (w *writes) exhaustedNotice(delivery *record.Delivery) {
	if e, err := notice.Exhausted(delivery, time.Now()); err != nil {
		w.add(nil, err)
	} else if e != nil {
		w.add(w.d.topics.EventRecord(e), nil)
	}
}

func (w *writes) progress(p *record.Progress) {
	w.pending.Add(1)
	w.d.producer.Produce(w.d.work, kafka.ProgressRecord(w.d.outcomesTopic, p), func(r *kgo.Record, err error) {
		w.answered(r, err)
		kafka.Recycle(r)
	})
}

// finish adds the progress, if there is any, as the last write.
func (w *writes) finish(progress *record.Progress) {
	if progress != nil {
		w.progress(progress)
	}
	w.answered(nil, nil)
}

func (w *writes) add(r *kgo.Record, err error) {
	w.pending.Add(1)
	if err != nil {
		w.d.fail(err)
		return
	}
	w.d.producer.Produce(w.d.work, r, w.answered)
}

func (w *writes) answered(r *kgo.Record, err error) {
	if err != nil {
		w.d.fail(fmt.Errorf("write to topic %s: %w", r.Topic, err))
	} else if w.pending.Add(-1) == 0 {
		w.d.lanes.Settle(w.job, w.again)
	}
}
