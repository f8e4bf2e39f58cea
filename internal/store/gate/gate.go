// Package gate writes to the deliveries topic, and keeps that topic short.
//
// Each deliverer reports on the load topic how far it has read and how much of each tenant's work waits in its memory.
// The gate adds what it has written since, and refuses a tenant that has its allowance at the deliverer in question.
// Only timing depends on these books: if they are wrong, work is early or late, but never lost.
package gate

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Gate is used by one goroutine at a time, beside its own.
type Gate struct {
	mon      *monitor.Monitor
	topics   kafka.Topics
	topic    string
	producer *kgo.Client
	reports  *kgo.Client
	// opened is called, from any goroutine, when a refusal may no longer hold. It is nil if nothing waits for that.
	opened func()
	stop   context.CancelFunc
	loops  sync.WaitGroup

	// partitions is how many the topic has, as the producer last saw it.
	partitions atomic.Int64
	hash       kgo.TopicPartitioner
	probe      kgo.Record
	acks       *kafka.Acks
	// buffer makes next a spare record, and returns its value.
	buffer func(size int) []byte
	next   *kgo.Record
	// filling has the wave of each partition that has been written to since the last Flush.
	filling map[int32]filling

	// mu guards books and refused.
	mu      sync.Mutex
	books   books
	refused bool
}

type filling struct {
	wave    *wave
	promise func(*kgo.Record, error)
}

// Open connects lazily, and follows the deliverers until Close.
func Open(s kafka.Settings, mon *monitor.Monitor, opened func()) (g *Gate, err error) {
	topics := s.Topics()
	g = &Gate{
		mon: mon, topics: topics, topic: topics.Deliveries(), opened: opened, hash: byKey(),
		acks: kafka.NewAcks(), filling: map[int32]filling{}, books: newBooks(),
	}
	g.partitions.Store(1)
	g.buffer = func(size int) []byte {
		g.next = kafka.SpareRecord(g.topic, size+record.MaxCostElsewhereBytes)
		return g.next.Value
	}
	counting := kgo.BasicConsistentPartitioner(func(string) func(*kgo.Record, int) int {
		hash := byKey()
		return func(r *kgo.Record, partitions int) int {
			g.partitions.Store(int64(partitions))
			return hash.Partition(r, partitions)
		}
	})
	g.producer, err = kafka.NewStageClient(s, mon, "deliveries", kafka.Lingering(), kgo.RecordPartitioner(counting),
		// Without this, large payloads make requests of many megabytes, each in a new buffer.
		kgo.ProducerBatchMaxBytes(kafka.MaxBatchBytes), kgo.BrokerMaxWriteBytes(2<<20))
	if err != nil {
		return nil, err
	}
	g.reports, err = kafka.NewStageClient(s, mon, "load",
		kgo.ConsumeTopics(topics.Load()), kgo.ConsumeResetOffset(kgo.NewOffset().AtEnd()), kgo.FetchMaxBytes(1<<20))
	if err != nil {
		g.producer.Close()
		return nil, err
	}
	var watching context.Context
	watching, g.stop = context.WithCancel(context.Background())
	g.loops.Go(func() { g.readReports(watching) })
	g.loops.Go(func() {
		for monitor.Sleep(watching, auditInterval) {
			g.audit(watching)
		}
	})
	return g, nil
}

// byKey chooses the partition that every other writer does.
func byKey() kgo.TopicPartitioner { return kgo.StickyKeyPartitioner(nil).ForTopic("") }

// Close drops what has not been written.
func (g *Gate) Close() {
	g.stop()
	g.loops.Wait()
	g.reports.Close()
	g.producer.Close()
}

// Value writes an encoded delivery in an empty buffer that it asks for.
type Value func(buffer func(size int) []byte) ([]byte, error)

// Encoded is the Value of a delivery that is encoded already.
func Encoded(value []byte) Value {
	return func(buffer func(int) []byte) ([]byte, error) { return append(buffer(len(value)), value...), nil }
}

// Send writes one delivery if its deliverer has room for the tenant. Value is called only then.
func (g *Gate) Send(ctx context.Context, tenant string, weight, cost int, key []byte, value Value) (sent bool, err error) {
	g.probe.Key = key
	number := int32(g.hash.Partition(&g.probe, int(g.partitions.Load())))

	g.mu.Lock()
	p := g.books.partition(number)
	if !p.owner.admits(tenant, weight) {
		g.refused = true
		g.mu.Unlock()
		return false, nil
	}
	f, begun := g.filling[number]
	if !begun {
		f = g.begin(p)
		g.filling[number] = f
	}
	p.charge(charge{tenant, cost})
	elsewhere := g.books.spread(p.owner, charge{tenant, cost})
	g.mu.Unlock()

	encoded, err := value(g.buffer)
	if err != nil {
		return false, err
	}
	r := g.next
	r.Key, r.Value = key, record.WithCostElsewhere(encoded, uint32(elsewhere))
	g.acks.Add()
	g.producer.Produce(ctx, r, f.promise)
	return true, nil
}

func (g *Gate) begin(p *partition) filling {
	w, acks := &wave{unacked: 1}, g.acks
	p.waves = append(p.waves, w)
	return filling{w, func(r *kgo.Record, err error) {
		g.mu.Lock()
		w.partition, w.offset = r.Partition, r.Offset
		g.acked(w)
		g.mu.Unlock()
		acks.Answered(r, err)
		kafka.Recycle(r)
	}}
}

// acked needs g.mu.
func (g *Gate) acked(w *wave) {
	if w.unacked--; w.unacked > 0 {
		return
	}
	// The report can come before the acknowledgement.
	if w.ackedAt = time.Now(); g.books.isRead(w) && g.books.release(g.books.isRead) {
		g.reopen()
	}
}

// reopen needs g.mu.
func (g *Gate) reopen() {
	if g.refused && g.opened != nil {
		g.refused = false
		g.opened()
	}
}

// Flush sends off what has been given to Send.
func (g *Gate) Flush(ctx context.Context) {
	if len(g.filling) == 0 {
		return
	}
	kafka.SendNow(ctx, g.producer)
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, f := range g.filling {
		g.acked(f.wave)
	}
	clear(g.filling)
}

// Checkpoint returns the writes since the last one. It must follow a Flush.
func (g *Gate) Checkpoint() *kafka.Acks {
	acks := g.acks
	g.acks = kafka.NewAcks()
	return acks
}
