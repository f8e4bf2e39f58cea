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
	// CopyPayloads puts the payload in every record, however large it is.
	CopyPayloads bool

	mon      *monitor.Monitor
	topics   kafka.Topics
	topic    string
	producer *kgo.Client
	reports  *kgo.Client
	// opened is called, from any goroutine, when a refusal may no longer hold. It is nil if nothing waits for that.
	opened func()
	stop   context.CancelFunc
	loops  sync.WaitGroup

	// partitions is how many the topic has, as the producer last saw it, or 0 before its first write.
	partitions atomic.Int64
	hash       kgo.TopicPartitioner
	probe      kgo.Record
	acks       *kafka.Acks
	// filling has the wave of each partition that has been written to since the last Flush.
	filling map[int32]filling

	// carriers has those written since the last Checkpoint, and followers the records that wait for one.
	carriers  map[carried]*carrier
	followers chan follower

	// mu guards the rest.
	mu      sync.Mutex
	books   books
	refused bool
	// waitingKeys counts the followers that have each key.
	waitingKeys map[string]int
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
		carriers: map[carried]*carrier{}, followers: make(chan follower, maxFollowers), waitingKeys: map[string]int{},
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
	g.loops.Go(func() { g.sendFollowers(watching) })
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

// Send writes one encoded delivery if its deliverer has room for the tenant.
func (g *Gate) Send(ctx context.Context, tenant string, weight, cost int, key, value []byte) (sent bool) {
	t, admitted := g.admit(key, weight, charge{tenant, cost})
	if admitted {
		r := kafka.SpareRecord(g.topic, len(value)+record.SpareBytes)
		r.Key, r.Value = key, append(r.Value, value...)
		g.write(ctx, t, r, nil)
	}
	return admitted
}

// SendNew is Send for a delivery that has just been made. If the deliverer has been sent the same large payload a moment
// ago, the record only says where.
func (g *Gate) SendNew(ctx context.Context, weight, cost int, d *record.Delivery) (sent bool, err error) {
	key := kafka.DeliveryKey(d.EndpointId)
	t, admitted := g.admit(key, weight, charge{d.Event.Tenant, cost})
	if !admitted {
		return false, nil
	}
	c := g.carrierFor(&t, d.Event)
	if c != nil {
		defer func(whole *record.Event) { d.Event = whole }(d.Event)
		d.Event = d.Event.WithoutData()
	}
	var r *kgo.Record
	value, err := record.EncodeIn(d, func(size int) []byte {
		r = kafka.SpareRecord(g.topic, size+record.SpareBytes)
		return r.Value
	})
	if err != nil {
		return false, err
	}
	r.Key, r.Value = key, value
	g.write(ctx, t, r, c)
	return true, nil
}

// ticket lets one record through.
type ticket struct {
	to        *station
	elsewhere int
	promise   func(*kgo.Record, error)
	// behind means that an earlier record with its key waits for a carrier.
	behind bool
}

func (g *Gate) admit(key []byte, weight int, c charge) (_ ticket, admitted bool) {
	g.probe.Key = key
	number := int32(g.hash.Partition(&g.probe, max(int(g.partitions.Load()), 1)))

	g.mu.Lock()
	defer g.mu.Unlock()
	p := g.books.partition(number)
	if !p.owner.admits(c.tenant, weight) {
		g.refused = true
		return ticket{}, false
	}
	f, begun := g.filling[number]
	if !begun {
		f = g.begin(p)
		g.filling[number] = f
	}
	p.charge(c)
	g.acks.Add()
	return ticket{to: p.owner, elsewhere: g.books.spread(p.owner, c), promise: f.promise, behind: g.waitingKeys[string(key)] > 0}, true
}

// write takes the record's carrier, if it has one.
func (g *Gate) write(ctx context.Context, t ticket, r *kgo.Record, c *carrier) {
	r.Value = record.WithCostElsewhere(r.Value, uint32(t.elsewhere))
	if c != nil || t.behind {
		g.enqueue(ctx, follower{ctx, r, t.promise, c})
	} else {
		g.producer.Produce(ctx, r, t.promise)
	}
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
	clear(g.carriers)
	acks := g.acks
	g.acks = kafka.NewAcks()
	return acks
}
