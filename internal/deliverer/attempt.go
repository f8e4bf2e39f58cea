package deliverer

import (
	"errors"
	"time"

	"github.com/google/uuid"
	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// attempt signs and sends one delivery or one batch, with the endpoint's settings of this moment.
func (d *deliverer) attempt(job *lane.Job) {
	began := time.Now()
	var result egress.Result
	message, leftOut, unsent := compose(job)
	if unsent != nil {
		result = egress.Result{ErrorKind: kindUnsendable, Error: unsent.Error()}
	} else {
		span, traceparent := d.rt.Tracer.Start(tracing.Attempt, job.Delivery.Event.Traceparent, job.Delivery.Event.Tracestate)
		message.Traceparent, message.Tracestate = traceparent, job.Delivery.Event.Tracestate
		if result = d.post(job.Target, &message, began); span != nil {
			endSpan(span, job.Delivery, &result)
		}
	}
	if d.work.Err() != nil {
		return // the stage has failed and cut the request short, which is not the receiver's doing
	}
	d.lanes.Finish(job, lane.Result{
		Status: result.StatusCode, RetryAfter: result.RetryAfter, TimedOut: result.ErrorKind == egress.KindTimeout,
		Unsent: unsent != nil, Outgrown: errors.Is(unsent, errOutgrown), BodyBytes: len(message.Body),
	})
	ended := time.Now()
	for member := range job.Members {
		if err := leftOut[member]; err != nil {
			d.giveUp(member, err.Error())
			d.metrics.untransformed.Inc()
		} else {
			d.conclude(member, &result, began, ended)
		}
	}
}

// conclude writes what a request means for one delivery in it. The members of a batch have the same times, so that their
// retries fall due together.
func (d *deliverer) conclude(job *lane.Job, result *egress.Result, began, ended time.Time) {
	sequel, status, writes := job.Sequel, record.Status_STATUS_PENDING, d.writesOf(job)
	d.metrics.observeStart(job.Delivery, began)
	if first := result.Unanswered; first != nil {
		d.metrics.resent.Inc()
		// Both requests have the attempt's number. History tells them apart by their times.
		between := attempted(job.Delivery, first, began)
		began = began.Add(max(first.Duration, time.Microsecond))
		between.NotBefore = began.UnixMicro()
		writes.progress(d.account(between, status, first))
	}
	after := attempted(job.Delivery, result, began)
	switch sequel {
	case lane.Delivered:
		status = record.Status_STATUS_DELIVERED
	case lane.Ended:
		status = record.Status_STATUS_EXHAUSTED
	case lane.Exhausted:
		status = record.Status_STATUS_EXHAUSTED
		writes.exhaustedNotice(after)
	case lane.Retry, lane.RetryInPlace, lane.RetryElsewhere:
		next := d.settings.Tiers.RetryTiers.After(int(after.Attempts), result.RetryAfter)
		after.NotBefore = ended.Add(next.Delay).UnixMicro()
		if sequel == lane.Retry {
			writes.retry(next, after)
		}
		if sequel == lane.RetryInPlace {
			writes.again = after
		}
	case lane.Probed, lane.ProbedInPlace:
		d.afterProbe(writes, after, sequel == lane.ProbedInPlace, result.RetryAfter, ended)
	}
	writes.finish(d.account(after, status, result))
}

// afterProbe puts a delivery back with the attempts that it had. History still gets the request.
func (d *deliverer) afterProbe(writes *writes, after *record.Delivery, inPlace bool, retryAfter time.Duration, ended time.Time) {
	next := d.settings.Tiers.RetryTiers.Distinct().After(1, retryAfter)
	if inPlace && retryAfter == 0 {
		next.Delay = 0 // the lane spaces its probes
	}
	after.NotBefore = ended.Add(next.Delay).UnixMicro()
	unspent := following(after)
	unspent.Attempts--
	if inPlace {
		writes.again = unspent
	} else {
		writes.retry(next, unspent)
	}
}

// attempted returns the delivery as it is after one more attempt.
func attempted(d *record.Delivery, result *egress.Result, began time.Time) *record.Delivery {
	after := following(d)
	after.Attempts++
	after.Last = &record.LastAttempt{At: began.UnixMicro(), StatusCode: uint32(result.StatusCode), Error: result.Error}
	return after
}

// account puts one request in the metrics and the log, and returns its row for history.
func (d *deliverer) account(after *record.Delivery, status record.Status, result *egress.Result) *record.Progress {
	d.metrics.observe(status, result)
	d.logAttempt(after, status, result)
	progress := after.Progress(status)
	progress.Attempt = &record.Attempt{DurationMicros: result.Duration.Microseconds(), ErrorKind: result.ErrorKind, ResponseBody: result.Body}
	return progress
}

func endSpan(span *tracing.Span, d *record.Delivery, result *egress.Result) {
	span.Event(d.Event.Tenant, d.Event.Id, d.Event.Type)
	span.Delivery(uuid.UUID(d.EndpointId).String(), uuid.UUID(d.Id).String(), int(d.Attempts)+1, result.StatusCode)
	span.End(result.ErrorKind)
}

// following copies a delivery so that its next state can be set. The event is shared.
func following(d *record.Delivery) *record.Delivery {
	return &record.Delivery{
		Id: d.Id, EndpointId: d.EndpointId, Event: d.Event, Epoch: d.Epoch, ConfigVersion: d.ConfigVersion,
		Ladder: d.Ladder, Attempts: d.Attempts, NotBefore: d.NotBefore, Last: d.Last,
	}
}

// logAttempt logs every attempt at debug level, and otherwise a sample of the failures. History has them all.
func (d *deliverer) logAttempt(after *record.Delivery, status record.Status, result *egress.Result) {
	var line *zerolog.Event
	if line = d.rt.Log.Debug(); !line.Enabled() && status != record.Status_STATUS_DELIVERED {
		line = d.failureLog.Info()
	}
	if line.Enabled() {
		line.Str("tenant", after.Event.Tenant).Stringer("endpoint_id", uuid.UUID(after.EndpointId)).
			Stringer("delivery_id", uuid.UUID(after.Id)).Uint32("attempt", after.Attempts).Int("status_code", result.StatusCode).
			Str("outcome", outcomeNames[status]).Str("error_kind", result.ErrorKind).Dur("duration_ms", result.Duration).Msg("attempt")
	}
}
