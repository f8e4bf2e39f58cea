package fanout

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

type metrics struct {
	accepted, repeated, made, filterErrors prometheus.Counter
	sourceRecords                          *prometheus.CounterVec
	missingSources, heldPartitions         prometheus.Gauge
}

func newMetrics(rt *daemon.Runtime, queue *deferred.Queue) metrics {
	rt.Registerer.MustRegister(queueCollector{queue})
	events := rt.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_events_total", Help: "Events read by fanout: accepted, or dropped as a duplicate of a recent ID.",
	}, []string{"result"})
	return metrics{
		accepted: events.WithLabelValues("accepted"), repeated: events.WithLabelValues("repeat"),
		made: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_deliveries_created_total", Help: "Deliveries made by fanout.",
		}),
		filterErrors: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_filter_errors_total", Help: "Times that an endpoint's filter failed on an event, which is then not sent to it.",
		}),
		sourceRecords: rt.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "hookflume_source_records_total", Help: "Records that went through a source's mapping, by result: event, skipped, tombstone or dead_letter.",
		}, []string{"topic", "result"}),
		missingSources: rt.Metrics.NewGauge(prometheus.GaugeOpts{
			Name: "hookflume_sources_missing", Help: "Sources whose topic does not exist, or is closed to this Kafka user.",
		}),
		heldPartitions: rt.Metrics.NewGauge(prometheus.GaugeOpts{
			Name: "hookflume_partitions_waiting_for_schema", Help: "Partitions whose next record needs a schema that the registry has yet to give.",
		}),
	}
}

// queueCollector reads the queue once for each scrape.
type queueCollector struct{ queue *deferred.Queue }

func (c queueCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c queueCollector) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, labels), kind, value)
	}
	stats := c.queue.Stats()
	emit(prometheus.GaugeValue, "hookflume_deferred_tenants", "Tenants whose work has waited over a second for its turn.", float64(stats.Tenants), nil)
	emit(prometheus.GaugeValue, "hookflume_deferred_records", "Events and requeued deliveries that those tenants have waiting.", float64(stats.Work), nil)
	emit(prometheus.CounterValue, "hookflume_deferred_stored_total", "Events and requeued deliveries written to Postgres to wait.", float64(stats.Stored), nil)
	for cause, since := range map[string]time.Time{"capacity": stats.Oldest, "rate_limit": stats.OldestLimited} {
		emit(prometheus.GaugeValue, "hookflume_deferred_seconds", "How long the oldest deferred work has waited, for capacity or for its tenant's rate limit.",
			kafka.Age(since).Seconds(), prometheus.Labels{"cause": cause})
	}
}
