// Package migrate creates or upgrades the topics and tables. It is safe to run twice, and twice at once.
package migrate

import (
	"context"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/store/erasure"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// Settings say where the servers are and how to size what is made. A size that is left out keeps what exists, so a
// routine upgrade cannot shorten a retention by accident.
type Settings struct {
	Kafka    kafka.Settings    `embed:""`
	Postgres postgres.Settings `embed:""`
	History  history.Settings  `embed:""`
	Tiers    tier.Settings     `embed:""`

	Partitions        uint16 `help:"Partitions per topic, which is also the most instances that a stage can use. New topics get 12, or as many as the others have if that is more. A higher number adds partitions to existing topics."`
	Replication       uint8  `help:"Replicas of each new topic. The default is 3, or every broker if there are fewer."`
	CheckTopics       bool   `help:"Check the topics without creating or changing any, for a cluster whose topics are managed elsewhere. The databases are still migrated."`
	TopicRetention    Span   `help:"How long Kafka keeps records, which limits how long a stage can be down. New topics get 7d. A retry topic gets that plus its delay, and the dead topic at least 30d."`
	Retention         Span   `help:"How long ClickHouse keeps history. A new database gets 90d."`
	ClickHouseCluster string `name:"clickhouse-cluster" help:"Create replicated tables on this ClickHouse cluster, and add as a replica any host of the URL that lacks them."`
	ClickHouseFsync   *bool  `name:"clickhouse-fsync" help:"Whether an insert reaches ClickHouse's disk before the recorder commits its offsets. It is on until you set this to false."`
}

// Span is a positive duration that may be given in days, such as 90d.
type Span time.Duration

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Span) UnmarshalText(text []byte) error {
	const day = 24 * time.Hour
	d, err := time.ParseDuration(string(text))
	if digits, inDays := strings.CutSuffix(string(text), "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(digits, 10, 64)
		d = time.Duration(min(days, uint64(math.MaxInt64/day))) * day
	}
	if err != nil || d < time.Second {
		return fmt.Errorf("%q is not a duration of 1s or more, such as 36h or 90d", text)
	}
	*s = Span(d)
	return nil
}

// Run migrates all three servers, and says on out what it did.
func Run(ctx context.Context, s Settings, out io.Writer) error {
	store, err := postgres.Open(s.Postgres)
	if err != nil {
		return err
	}
	defer store.Close()
	return store.Exclusively(ctx, func() error {
		// Postgres goes first because a newer release's schema there must stop everything else.
		if err := store.Migrate(ctx); err != nil {
			return err
		}
		fmt.Fprintln(out, "Postgres is up to date")
		var both errgroup.Group
		both.Go(func() error { return migrateTopics(ctx, s, out) })
		both.Go(func() error {
			return history.Migrate(ctx, s.History.ClickHouseURL, history.MigrateOptions{
				Retention: time.Duration(s.Retention), Cluster: s.ClickHouseCluster, Fsync: s.ClickHouseFsync,
			})
		})
		if err := both.Wait(); err != nil {
			return err
		}
		if err := copyErasures(ctx, store, s.History); err != nil {
			return fmt.Errorf("tell ClickHouse which tenants have been erased: %w", err)
		}
		fmt.Fprintln(out, "Kafka and ClickHouse are up to date")
		return nil
	})
}

// copyErasures keeps a recorder from filling a new database with what has been erased.
func copyErasures(ctx context.Context, store *postgres.Store, s history.Settings) error {
	h, err := history.Open(s.ClickHouseURL)
	if err != nil {
		return err
	}
	defer h.Close()
	return erasure.Copy(ctx, store, h)
}
