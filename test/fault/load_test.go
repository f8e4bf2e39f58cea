package fault_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	maxBatch = 200
	// publishPatience outlasts any outage that the tests cause.
	publishPatience = 3 * time.Minute
)

// publish sends a tenant's next events as a careful producer would: the same request to any instance until one accepts it.
func (in *installation) publish(ctx context.Context, owner *tenant, count int) error {
	first := int(owner.accepted.Load())
	var body []byte
	for seq := first; seq < first+count; seq++ {
		body = fmt.Appendf(body, `{"tenant":%q,"id":%q,"type":%q,"data":%s}`+"\n", owner.name, eventID(seq), eventType(seq), eventData(owner, seq))
	}
	owner.offered.Store(int64(first + count))
	ctx, cancel := context.WithTimeout(ctx, publishPatience)
	defer cancel()
	for err := errors.New("no instance of ingest is running"); ; {
		if instances := in.Instances("ingest"); len(instances) > 0 {
			_, err = in.api(instances[rand.IntN(len(instances))]).Publish(ctx, body)
		}
		if err == nil {
			owner.accepted.Store(int64(first + count))
			return nil
		}
		refusal, answered := errors.AsType[*apiclient.Error](err)
		if answered && refusal.Status != http.StatusServiceUnavailable || !monitor.Sleep(ctx, 100*time.Millisecond) {
			return fmt.Errorf("publish for %s: %w", owner.name, err)
		}
	}
}

// flow publishes for each tenant at a steady rate, making up for any time lost, until stop is called.
func (in *installation) flow(t *testing.T, perSecond float64, tenants ...*tenant) (stop func()) {
	flowing, end := context.WithCancel(t.Context())
	var publishers sync.WaitGroup
	for _, owner := range tenants {
		publishers.Go(func() {
			for began, sent := time.Now(), 0; monitor.Sleep(flowing, 50*time.Millisecond+rand.N(50*time.Millisecond)); {
				due := min(int(time.Since(began).Seconds()*perSecond)-sent, maxBatch)
				if due == 0 {
					continue
				}
				// Not flowing: a request that has begun is seen through, so that the ledger knows of all that Kafka has.
				if err := in.publish(t.Context(), owner, due); err != nil {
					if t.Context().Err() == nil {
						t.Error(err)
					}
					return
				}
				sent += due
			}
		})
	}
	t.Cleanup(publishers.Wait)
	return func() {
		end()
		publishers.Wait()
	}
}

// surges gives a tenant a burst of events every so often, until stop is called.
func (in *installation) surges(t *testing.T, owner *tenant, events int, every time.Duration) (stop func()) {
	surging, end := context.WithCancel(t.Context())
	var publisher sync.WaitGroup
	publisher.Go(func() {
		for again := true; again; again = monitor.Sleep(surging, every) {
			if err := in.publish(t.Context(), owner, events); err != nil && t.Context().Err() == nil {
				t.Error(err)
			}
		}
	})
	t.Cleanup(publisher.Wait)
	return func() {
		end()
		publisher.Wait()
	}
}

// letFlow lets the load run for a while, and then for as long as it takes some request to arrive.
func (in *installation) letFlow(t *testing.T, d time.Duration) {
	t.Helper()
	before := in.total().requests
	time.Sleep(d)
	testenv.Eventually(t, "a request to arrive", func() bool { return in.total().requests > before })
}
