package deliverer

import (
	"context"
	"sync"
	"time"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	// configInterval is what it takes for a change to reach retries and backlogs. New records bring it sooner.
	configInterval = 300 * time.Millisecond
	// configPatience is how long new records wait for their configuration before they go on with the old.
	configPatience = time.Second
)

type configWatch struct {
	// wanted asks for a refresh at once, and applied says that one has ended.
	wanted, applied chan struct{}

	mu      sync.Mutex
	version int64
}

func (w *configWatch) start() { w.wanted, w.applied = make(chan struct{}, 1), make(chan struct{}, 1) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (d *deliverer) refresh(ctx context.Context) error {
	d.config.mu.Lock()
	defer d.config.mu.Unlock()
	defer signal(d.config.applied)
	changes, err := d.store.SendingChangesSince(ctx, d.config.version)
	if err != nil {
		d.lanes.ConfigFailed()
		return err
	}
	if changes.Whole {
		d.lanes.Resync(&changes)
	}
	var profiles map[string]*profile.Profile
	if changes.Catalogue != nil {
		profiles = changes.Catalogue.Profiles
	}
	d.lanes.ConfigureTenants(changes.Tenants)
	d.lanes.Configure(changes.Version, changes.Endpoints, profiles)
	d.config.version = changes.Version
	return nil
}

func (d *deliverer) watchConfig() {
	ticker := time.NewTicker(configInterval)
	defer ticker.Stop()
	for d.retry(monitor.Postgres, "read the configuration", d.refresh) {
		select {
		case <-ticker.C:
		case <-d.config.wanted:
		case <-d.work.Done():
			return
		}
	}
}

// awaitConfig waits until the lanes have a version that a record was made under, unless Postgres is out of reach.
func (d *deliverer) awaitConfig(ctx context.Context, version int64) {
	if !d.lanes.Behind(version) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, configPatience)
	defer cancel()
	for d.lanes.Behind(version) {
		signal(d.config.wanted)
		select {
		case <-d.config.applied:
		case <-ctx.Done():
			d.lanes.ConfigFailed()
			return
		}
	}
}
