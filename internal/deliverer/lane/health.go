package lane

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	// Probes of a suspended endpoint begin minProbeGap apart, and spread out to maxProbeGap. With the longest time-out
	// on top, that notices a recovery within a minute.
	minProbeGap, maxProbeGap = time.Second, 25 * time.Second
	// maxReprieve is time for a new owner's first probes.
	maxReprieve = 10 * time.Second
	// successReportGap is how often a lane is reported when only the time of its last success has changed.
	successReportGap = 2 * time.Second
)

// health is an endpoint's run of failures, and what has come of it.
type health struct {
	endpoint.Health
	resets uint32
	// excused is the count as of the latest refusal of a payload, which showed that the receiver was up.
	excused   int
	nextProbe time.Time
	// reprieve keeps a suspension from running out before this process has had time to probe.
	reprieve time.Time
	// disabling is the reason, from when the rule is met until Postgres has it. Nothing is sent meanwhile.
	disabling string
	reportAt  time.Time
}

func (l *lane) suspended() bool {
	return !l.SuspendedAt.IsZero() && l.target != nil && l.target.Endpoint.Active
}

// holding means that the endpoint is down: deliveries wait, and single probes go out. An endpoint that is suspended
// for refusing payloads is not, since the next payload may be welcome.
func (l *lane) holding() bool {
	return l.suspended() && l.ConsecutiveFailures-l.excused >= l.target.Profile.DisableAfter
}

// expiry is when a delivery in the backlog is too old to send. Its time begins again at the end of a suspension, so that
// the maximum age cannot undercut the grace. It gains one grace at most, or an endpoint that flaps would keep it for ever.
func (s *Scheduler) expiry(l *lane, queuedAt time.Time) time.Time {
	from := queuedAt
	if l.target != nil && (l.suspended() || l.ResumedAt.After(queuedAt)) {
		if from = queuedAt.Add(l.target.Profile.DisableGrace); !l.suspended() && l.ResumedAt.Before(from) {
			from = l.ResumedAt
		}
	}
	return from.Add(s.options.MaxAge)
}

// resume clears the run of failures, after a success or by request.
func (l *lane) resume(now time.Time) {
	if l.holding() {
		l.ramp()
	}
	if !l.SuspendedAt.IsZero() {
		l.ResumedAt = now
	}
	l.ConsecutiveFailures, l.excused, l.SuspendedAt = 0, 0, time.Time{}
}

// recordHealth applies the profile's disable rule to one attempt.
func (s *Scheduler) recordHealth(l *lane, verdict profile.Verdict, exhausted, refusal bool, now time.Time) {
	if l.disabling != "" {
		return
	}
	s.markToReport(l)
	if verdict != profile.Delivered || l.ConsecutiveFailures > 0 {
		l.reportAt = time.Time{}
	}
	if verdict == profile.Delivered {
		l.resume(now)
		l.LastSuccessAt = now
		return
	}
	rule := l.target.Profile
	l.LastFailureAt = now
	if exhausted || rule.DisableCounts == profile.FailedAttempts {
		l.ConsecutiveFailures++
	}
	if refusal {
		l.excused = l.ConsecutiveFailures
	}
	switch {
	case verdict == profile.Gone:
		l.disabling = "the endpoint answered 410 Gone"
	case l.ConsecutiveFailures < rule.DisableAfter:
	case rule.DisableGrace == 0:
		l.disabling = fmt.Sprintf("%d %s in a row", l.ConsecutiveFailures, rule.DisableCounts)
	default:
		if l.SuspendedAt.IsZero() {
			l.SuspendedAt = now
		}
		l.nextProbe = now.Add(min(max(now.Sub(l.SuspendedAt)/8, minProbeGap), maxProbeGap, rule.DisableGrace/4))
	}
}

// watchSuspension disables an endpoint whose grace has run out, unless a request from before then is still open.
func (s *Scheduler) watchSuspension(l *lane, now time.Time) {
	if !l.suspended() || l.disabling != "" {
		return
	}
	rule := l.target.Profile
	if end := later(l.SuspendedAt.Add(rule.DisableGrace), l.reprieve); end.After(now) {
		s.wakeAt(l, end, now)
	} else if !slices.ContainsFunc(l.open, func(it *item) bool { return it.since.Before(end) }) {
		l.disabling = fmt.Sprintf("%d %s in a row, and no success in %s of suspension", l.ConsecutiveFailures, rule.DisableCounts, rule.DisableGrace)
		l.reportAt = time.Time{}
		s.markToReport(l)
	}
}

// inherit takes over what the partition's earlier owner knew. The lane may have results of its own by now.
func (s *Scheduler) inherit(l *lane, report postgres.HealthReport, now time.Time) {
	if report.Resets < l.resets {
		return
	}
	if report.Resets > l.resets {
		l.health = health{resets: report.Resets}
	}
	l.ResumedAt = later(l.ResumedAt, report.ResumedAt)
	if l.answeredAt.IsZero() {
		l.rate, l.throttle, l.answeredAt, l.Learned = report.Learned.Rate, float64(report.Learned.Concurrency), now, report.Learned
	}
	switch {
	case l.LastSuccessAt.IsZero():
		l.ConsecutiveFailures = max(l.ConsecutiveFailures, report.ConsecutiveFailures)
		l.SuspendedAt = cmp.Or(report.SuspendedAt, l.SuspendedAt)
	case !report.SuspendedAt.IsZero():
		l.ResumedAt = now
	}
	if l.target != nil {
		l.reprieve = now.Add(min(l.target.Profile.DisableGrace, maxReprieve))
	}
	s.advance(l, now)
}

func (s *Scheduler) markToReport(l *lane) {
	if !l.isToReport {
		l.isToReport = true
		s.toReport = append(s.toReport, l)
		signal(s.HealthWork)
	}
}

// Disable is an endpoint that has met its profile's rule.
type Disable struct {
	Endpoint *endpoint.Endpoint
	Report   postgres.HealthReport
	Reason   string
	lane     *lane
}

// TakeHealth returns the health that is due to be stored, or all of it, and the endpoints to disable once it has been.
func (s *Scheduler) TakeHealth(all bool) (reports []postgres.HealthReport, disables []Disable) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, lanes := time.Now(), s.toReport
	s.toReport = nil
	reported := map[uuid.UUID]bool{}
	for _, l := range lanes {
		l.isToReport = false
		switch {
		case l.target == nil || l.partition.dropped:
		case reported[l.key.Endpoint] || !all && l.reportAt.After(now):
			s.markToReport(l)
		default:
			reported[l.key.Endpoint], l.reportAt = true, now.Add(successReportGap)
			report := postgres.HealthReport{EndpointID: l.key.Endpoint, Partition: l.key.Partition, Resets: l.resets, Health: l.Health}
			reports = append(reports, report)
			if l.disabling != "" {
				disables = append(disables, Disable{Endpoint: l.target.Endpoint, Report: report, Reason: l.disabling, lane: l})
			}
		}
	}
	return reports, disables
}

// Disabled lets the lane go on, once the configuration that follows the Disable has been applied. If the endpoint was
// disabled, its deliveries now end. If Postgres declined, the count was out of date and starts again.
func (s *Scheduler) Disabled(d Disable) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := d.lane; l.disabling != "" && l.resets == d.Report.Resets {
		l.health = health{resets: l.resets}
		s.advance(l, time.Now())
	}
}

// Unreported takes back reports that could not be stored.
func (s *Scheduler) Unreported(reports []postgres.HealthReport) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, report := range reports {
		if p := s.partitions[report.Partition]; p != nil && p.lanes[report.EndpointID] != nil {
			s.markToReport(p.lanes[report.EndpointID])
		}
	}
}
