package lane

import (
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	// Probes of a suspended endpoint begin minProbeGap apart, and spread out to maxProbeGap.
	minProbeGap, maxProbeGap = time.Second, 5 * time.Second
	// successReportGap is how often a lane is reported when only the time of its last success has changed.
	successReportGap = 2 * time.Second
)

// health is an endpoint's run of failures, and what has come of it.
type health struct {
	endpoint.Health
	resets    uint32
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

// recordHealth applies the profile's disable rule to one attempt.
func (s *Scheduler) recordHealth(l *lane, verdict profile.Verdict, exhausted bool, now time.Time) {
	if l.disabling != "" {
		return
	}
	s.markToReport(l)
	if verdict != profile.Delivered || l.ConsecutiveFailures > 0 {
		l.reportAt = time.Time{}
	}
	if verdict == profile.Delivered {
		l.ConsecutiveFailures, l.SuspendedAt, l.LastSuccessAt = 0, time.Time{}, now
		return
	}
	rule := l.target.Profile
	l.LastFailureAt = now
	if exhausted || rule.DisableCounts == profile.FailedAttempts {
		l.ConsecutiveFailures++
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

// watchSuspension disables an endpoint whose grace has run out, unless a probe is still open.
func (s *Scheduler) watchSuspension(l *lane, now time.Time) {
	if !l.suspended() || l.disabling != "" {
		return
	}
	rule := l.target.Profile
	if end := later(l.SuspendedAt.Add(rule.DisableGrace), l.reprieve); end.After(now) {
		s.wakeAt(l, end, now)
	} else if len(l.open) == 0 {
		l.disabling = fmt.Sprintf("%d %s in a row, and no success in %s of suspension", l.ConsecutiveFailures, rule.DisableCounts, rule.DisableGrace)
		l.reportAt = time.Time{}
		s.markToReport(l)
	}
}

// inherit takes over the count from the partition's earlier owner, unless the lane has results of its own.
func (s *Scheduler) inherit(l *lane, report postgres.HealthReport, now time.Time) {
	if report.Resets < l.resets || !l.LastSuccessAt.IsZero() || !l.LastFailureAt.IsZero() {
		return
	}
	l.health = health{Health: report.Health, resets: report.Resets}
	if l.target != nil {
		l.reprieve = now.Add(min(l.target.Profile.DisableGrace, 2*maxProbeGap))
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
