package deliverer

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// outcomeNames are the words of the attempts view, by the status that an attempt leaves its delivery in.
var outcomeNames = [...]string{
	record.Status_STATUS_PENDING: "retry", record.Status_STATUS_DELIVERED: "delivered", record.Status_STATUS_EXHAUSTED: "exhausted",
}

type metrics struct {
	untransformed, fetched prometheus.Counter
	attempts               [len(outcomeNames)]prometheus.Counter
	errors                 *prometheus.CounterVec
	duration, delay        prometheus.Histogram
	expired, disabled      prometheus.Counter
	suspended, resent      prometheus.Counter
}

func newMetrics(rt *daemon.Runtime, lanes *lane.Scheduler) *metrics {
	buckets := []float64{.0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}
	m := &metrics{
		errors: rt.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "hookflume_attempt_errors_total", Help: "Failed attempts by error kind.",
		}, []string{"kind"}),
		duration: rt.Metrics.NewHistogram(prometheus.HistogramOpts{
			Name: "hookflume_attempt_seconds", Help: "Time that an attempt took.", Buckets: buckets,
		}),
		delay: rt.Metrics.NewHistogram(prometheus.HistogramOpts{
			Name: "hookflume_first_attempt_delay_seconds", Help: "Time from publishing to the start of a delivery's first attempt.",
			Buckets: append(buckets, 60, 300, 3600),
		}),
		untransformed: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_transform_errors_total", Help: "Deliveries exhausted because their endpoint's transform failed on the event.",
		}),
		fetched: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_payload_fetches_total", Help: "Large payloads that had to be fetched from another record than those just read.",
		}),
		expired: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_backlog_expired_total", Help: "Deliveries exhausted because they waited too long in the backlog.",
		}),
		resent: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_resends_total", Help: "Requests sent again at once because the receiver closed a kept-alive connection under them.",
		}),
		suspended: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_endpoints_suspended_total", Help: "Suspensions that have begun.",
		}),
		disabled: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_endpoints_disabled_total", Help: "Endpoints disabled by their profile's rule.",
		}),
	}
	attempts := rt.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_attempts_total", Help: "Attempts by outcome: delivered, retry or exhausted.",
	}, []string{"outcome"})
	for status, name := range outcomeNames {
		if name != "" {
			m.attempts[status] = attempts.WithLabelValues(name)
		}
	}
	m.errors.WithLabelValues(egress.KindTimeout)
	rt.Registerer.MustRegister(laneCollector{lanes})
	return m
}

func (m *metrics) observe(status record.Status, result *egress.Result) {
	m.attempts[status].Inc()
	m.duration.Observe(result.Duration.Seconds())
	if result.ErrorKind != "" {
		m.errors.WithLabelValues(result.ErrorKind).Inc()
	}
}

// observeStart is for a delivery as it was before the attempt.
func (m *metrics) observeStart(d *record.Delivery, began time.Time) {
	if d.Last == nil && d.Ladder == 0 {
		m.delay.Observe(max(0, began.Sub(record.Time(d.Event.PublishedAt)).Seconds()))
	}
}

// laneCollector reads the scheduler once for each scrape.
type laneCollector struct{ lanes *lane.Scheduler }

func (c laneCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c laneCollector) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value int64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), kind, float64(value))
	}
	stats := c.lanes.Stats()
	emit(prometheus.GaugeValue, "hookflume_lanes", "Lanes in memory.", int64(stats.Lanes))
	emit(prometheus.GaugeValue, "hookflume_lanes_backlogged", "Lanes whose new deliveries go to the backlog.", int64(stats.Backlogged))
	emit(prometheus.GaugeValue, "hookflume_lanes_suspended", "Lanes whose endpoint is suspended.", int64(stats.Suspended))
	emit(prometheus.GaugeValue, "hookflume_lanes_slowed", "Lanes that are held to a rate or a concurrency learnt from their receiver.", int64(stats.Slowed))
	emit(prometheus.GaugeValue, "hookflume_open_requests", "Requests to receivers that are open now.", int64(stats.Open))
	emit(prometheus.GaugeValue, "hookflume_queued_deliveries", "Deliveries that wait in memory.", int64(stats.Queued))
	emit(prometheus.GaugeValue, "hookflume_delivery_bytes", "Memory taken by the deliveries in lanes.", int64(stats.Bytes))
	emit(prometheus.GaugeValue, "hookflume_backlog_starved_seconds", "Age of the oldest backlog that waits for this instance, and not for its receiver.",
		int64(kafka.Age(stats.Starved).Seconds()))
	emit(prometheus.CounterValue, "hookflume_backlog_stored_total", "Deliveries written to the backlog.", stats.Stored)
	emit(prometheus.CounterValue, "hookflume_parked_total", "Deliveries put in a retry tier without an attempt, usually because Postgres was unavailable.", stats.Parked)
}
