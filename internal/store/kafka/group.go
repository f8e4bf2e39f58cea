package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// SessionTimeout is how long a killed member keeps its partitions. Brokers allow no less than 6 s by default.
const SessionTimeout = 8 * time.Second

// heartbeat is how soon a member learns of a rebalance, and so about how long a partition rests between two owners.
const heartbeat = 250 * time.Millisecond

// Commit is a group's place in a partition.
type Commit struct {
	// Offset is that of the first record not yet dealt with, or -1 if nothing was ever committed.
	Offset   int64
	Metadata string
}

// Batch is what one poll brought from one partition. It includes transaction markers, so that commits can pass them.
type Batch struct {
	Partition Partition
	TopicID   uuid.UUID
	Records   []*kgo.Record
	// Last means that the partition had nothing beyond these when they were fetched.
	Last bool
}

// Member is told of changes to its partitions. The calls never overlap each other.
type Member interface {
	// Assigned comes before any record of these partitions.
	Assigned(map[Partition]Commit)
	// Revoked must commit before it returns.
	Revoked([]Partition)
	// Lost means that others may own them already.
	Lost([]Partition)
}

// Skipper is a Member or a Handler that has no use for the start of some partitions.
type Skipper interface {
	// First is the offset at which to begin, unless the group is beyond it. It may be called at any time.
	First(Partition) int64
}

// Group is a stage's membership of its consumer group.
type Group struct {
	Client   *kgo.Client
	name     string
	settings Settings
	mon      *monitor.Monitor
	lost     prometheus.Counter
	first    func(Partition) int64

	stopSaving context.CancelFunc
	saving     sync.WaitGroup

	mu     sync.Mutex
	places map[Partition]*place
	// unsaved has the commits that the positions topic lacks.
	unsaved map[Partition]position
}

type place struct {
	topicID                topicID
	polled, committed, end int64
}

// Join starts consuming, from the beginning if the group is new. The options name the topics.
func Join(s Settings, mon *monitor.Monitor, member Member, opts ...kgo.Opt) (*Group, error) {
	g := &Group{
		name: s.Topics().Group(mon.Name), settings: s, mon: mon,
		places: map[Partition]*place{}, unsaved: map[Partition]position{}, first: func(Partition) int64 { return 0 },
	}
	if skipper, ok := member.(Skipper); ok {
		g.first = skipper.First
	}
	g.register()
	// The callbacks may use the group, which is incomplete until the client is made.
	made := make(chan struct{})
	defer close(made)
	release := func(tell func([]Partition)) func(context.Context, *kgo.Client, map[string][]int32) {
		return func(_ context.Context, client *kgo.Client, topics map[string][]int32) {
			<-made
			if partitions := flatten(topics); len(partitions) > 0 {
				tell(partitions)
				g.forget(partitions)
				client.ResumeFetchPartitions(topics) // a pause would outlive the assignment
			}
		}
	}
	var answers contact
	answers.note()
	opts = append([]kgo.Opt{
		kgo.ConsumerGroup(g.name),
		kgo.WithHooks(&answers),
		kgo.DisableAutoCommit(),
		kgo.SessionTimeout(SessionTimeout),
		kgo.HeartbeatInterval(heartbeat),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(),
		kgo.FetchMaxBytes(4 << 20),
		kgo.FetchMaxPartitionBytes(512 << 10),
		kgo.OnOffsetsFetched(func(ctx context.Context, _ *kgo.Client, fetched *kmsg.OffsetFetchResponse) error {
			<-made
			commits := commitsIn(fetched)
			ids, err := g.restore(ctx, commits)
			if err == nil {
				g.remember(commits, ids)
				member.Assigned(commits)
			}
			return err
		}),
		kgo.AdjustFetchOffsetsFn(g.skip),
		kgo.OnPartitionsRevoked(release(member.Revoked)),
		kgo.OnPartitionsLost(release(member.Lost)),
	}, opts...)
	if s.KafkaInstanceID != "" {
		opts = append(opts, kgo.InstanceID(s.KafkaInstanceID))
	}
	var err error
	if g.Client, err = NewStageClient(s, mon, "group", opts...); err != nil {
		return nil, err
	}
	mon.Needs(monitor.Kafka, answers.check)
	var saving context.Context
	saving, g.stopSaving = context.WithCancel(context.Background())
	g.saving.Go(func() { g.keepSaving(saving) })
	return g, nil
}

func (g *Group) register() {
	g.lost = g.mon.Metrics.NewCounter(prometheus.CounterOpts{
		Name: "hookflume_records_lost_total", Help: "Records that retention removed before this stage had read them.",
	})
	g.mon.Metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "hookflume_partitions", Help: "Partitions assigned to this instance.",
	}, func() float64 {
		g.mu.Lock()
		defer g.mu.Unlock()
		return float64(len(g.places))
	})
	g.mon.Metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "hookflume_lag_records", Help: "Records beyond the committed offsets of this instance's partitions, as of its latest fetch.",
	}, func() (lag float64) {
		g.mu.Lock()
		defer g.mu.Unlock()
		for _, p := range g.places {
			lag += float64(max(0, p.end-p.committed))
		}
		return lag
	})
}

func flatten(topics map[string][]int32) (partitions []Partition) {
	for topic, numbers := range topics {
		for _, number := range numbers {
			partitions = append(partitions, Partition{topic, number})
		}
	}
	return partitions
}

func commitsIn(fetched *kmsg.OffsetFetchResponse) map[Partition]Commit {
	commits := map[Partition]Commit{}
	for _, topic := range fetched.Topics {
		for _, p := range topic.Partitions {
			commit := Commit{Offset: p.Offset}
			if p.Metadata != nil {
				commit.Metadata = *p.Metadata
			}
			commits[Partition{topic.Topic, p.Partition}] = commit
		}
	}
	return commits
}

func (g *Group) remember(commits map[Partition]Commit, ids map[string]topicID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for p, commit := range commits {
		at := Begin(commit.Offset, g.first(p))
		g.places[p] = &place{topicID: ids[p.Topic], polled: at, committed: at, end: at}
		g.toSave(p, commit) // its last owner may not have
	}
	g.mon.Log.Info().Int("added", len(commits)).Int("partitions", len(g.places)).Msg("partitions assigned")
}

// toSave needs g.mu, and a partition that has a place.
func (g *Group) toSave(p Partition, commit Commit) {
	if id := g.places[p].topicID; commit.Offset >= 0 && id != (topicID{}) {
		g.unsaved[p] = position{id, commit.Offset, commit.Metadata}
	}
}

// Begin is where a group with that commit, or with -1 for none, stands in a partition of which it skips the start.
func Begin(committed, first int64) int64 {
	if first > max(committed, 0) {
		return first
	}
	return committed
}

// skip makes fetching begin where remember has put each partition.
func (g *Group) skip(_ context.Context, offsets map[string]map[int32]kgo.Offset) (map[string]map[int32]kgo.Offset, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, partitions := range offsets {
		for number, offset := range partitions {
			if p := g.places[Partition{topic, number}]; p != nil && p.polled > max(offset.EpochOffset().Offset, 0) {
				partitions[number] = kgo.NewOffset().At(p.polled)
			}
		}
	}
	return offsets, nil
}

func (g *Group) forget(partitions []Partition) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, p := range partitions {
		delete(g.places, p)
	}
	g.mon.Log.Info().Int("removed", len(partitions)).Int("partitions", len(g.places)).Msg("partitions given up")
}

// Poll waits for up to most records, or for ctx.
func (g *Group) Poll(ctx context.Context, most int) []Batch {
	fetches := g.Client.PollRecords(ctx, most)
	return g.batches(fetches, ctx.Err() != nil)
}

// Buffered is Poll without the wait.
func (g *Group) Buffered(most int) []Batch {
	return g.batches(g.Client.PollRecords(nil, most), false) //nolint:staticcheck // that is how the client is told not to wait
}

func (g *Group) batches(fetches kgo.Fetches, interrupted bool) (batches []Batch) {
	for _, fetch := range fetches {
		for _, topic := range fetch.Topics {
			for i := range topic.Partitions {
				fetched := &topic.Partitions[i]
				partition := Partition{topic.Topic, fetched.Partition}
				if fetched.Err != nil && !interrupted {
					g.report(partition, fetched.Err)
				}
				if len(fetched.Records) > 0 {
					g.advance(partition, fetched)
					last := fetched.Records[len(fetched.Records)-1].Offset+1 >= fetched.HighWatermark
					batches = append(batches, Batch{partition, topic.TopicID, fetched.Records, last})
				}
			}
		}
	}
	return batches
}

func (g *Group) report(p Partition, err error) {
	g.mon.CountFailure(monitor.Kafka)
	line := g.mon.Log.Warn()
	if errors.As(err, new(*kgo.ErrDataLoss)) || errors.Is(err, kgo.ErrMaxDecompress) {
		line = g.mon.Log.Error()
	}
	line.Err(err).Stringer("partition", p).Msg("cannot fetch from Kafka")
}

func (g *Group) advance(partition Partition, fetched *kgo.FetchPartition) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := g.places[partition]
	if p == nil {
		return
	}
	first := fetched.Records[0].Offset
	if gone := min(first, fetched.LogStartOffset) - p.polled; p.polled >= 0 && gone > 0 {
		g.lost.Add(float64(gone))
		g.mon.Log.Error().Stringer("partition", partition).Int64("records", gone).Int64("from_offset", p.polled).
			Msg("RECORDS LOST: retention removed them before they were read; raise the topic's retention")
	}
	if p.committed < 0 {
		p.committed = first
	}
	p.polled = fetched.Records[len(fetched.Records)-1].Offset + 1
	p.end = fetched.HighWatermark
}

// Commit stores the given places. It fails if this member has been put out of the group.
func (g *Group) Commit(ctx context.Context, commits map[Partition]Commit) error {
	if len(commits) == 0 {
		return nil
	}
	offsets := map[string]map[int32]kgo.EpochOffset{}
	for p, commit := range commits {
		if offsets[p.Topic] == nil {
			offsets[p.Topic] = map[int32]kgo.EpochOffset{}
		}
		offsets[p.Topic][p.Number] = kgo.EpochOffset{Epoch: -1, Offset: commit.Offset}
	}
	ctx, cancel := context.WithTimeout(ctx, SessionTimeout)
	defer cancel()
	ctx = kgo.PreCommitFnContext(ctx, func(request *kmsg.OffsetCommitRequest) error {
		for _, topic := range request.Topics {
			for i := range topic.Partitions {
				topic.Partitions[i].Metadata = new(commits[Partition{topic.Topic, topic.Partitions[i].Partition}].Metadata)
			}
		}
		return nil
	})
	var failure error
	g.Client.CommitOffsetsSync(ctx, offsets, func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, err error) {
		if failure = err; err != nil {
			return
		}
		for _, topic := range response.Topics {
			for _, p := range topic.Partitions {
				if p.ErrorCode != 0 {
					failure = kerr.ErrorForCode(p.ErrorCode)
				}
			}
		}
	})
	if failure != nil {
		return fmt.Errorf("commit offsets: %w", failure)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for partition, commit := range commits {
		if p := g.places[partition]; p != nil {
			p.committed = commit.Offset
			g.toSave(partition, commit)
		}
	}
	return nil
}

// Pause stops fetching a partition until Resume. Records already polled do not come again.
func (g *Group) Pause(p Partition) {
	g.Client.PauseFetchPartitions(map[string][]int32{p.Topic: {p.Number}})
}

// Resume undoes Pause, once the fetch in flight has returned.
func (g *Group) Resume(p Partition) {
	g.Client.ResumeFetchPartitions(map[string][]int32{p.Topic: {p.Number}})
}

// Leave revokes every partition, leaves the group and closes the client.
func (g *Group) Leave(ctx context.Context) {
	if err := g.Client.LeaveGroupContext(ctx); err != nil {
		g.mon.Log.Warn().Err(err).Msg("cannot leave the consumer group; its partitions move when the session times out")
	}
	g.stopSaving()
	g.saving.Wait()
	g.save(ctx)
	g.Client.Close()
}

// ReportLag publishes the age of the oldest record that a stage has read and not finished. A zero time is no lag.
func ReportLag(mon *monitor.Monitor, oldest func() time.Time) {
	mon.Metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "hookflume_lag_seconds", Help: "Age of the oldest record that this instance has read and not finished with.",
	}, func() float64 { return Age(oldest()).Seconds() })
}

// Age is how long ago a time was, or 0 for a zero time.
func Age(since time.Time) time.Duration {
	if since.IsZero() {
		return 0
	}
	return max(0, time.Since(since))
}
