// Package registry decodes records by the schemas of a schema registry, which it fetches once and keeps.
package registry

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/reload"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	// Server is the registry's name in metrics.
	Server monitor.Server = "schema_registry"

	maxSchemas = 2000
	// maxDecoded bounds a record's JSON, of which a mapping may send only a part.
	maxDecoded = 8 << 20
	// failureLife is how long a failed lookup stands before the registry is asked again.
	failureLife = time.Second
	// lookupTimeout covers a schema and all that it refers to.
	lookupTimeout = 30 * time.Second
)

// Registry is safe for concurrent use. A nil one stands for none being configured.
type Registry struct {
	client    *sr.Client
	transport *reload.Transport
	mon       *monitor.Monitor
	log       zerolog.Logger

	// lookups run until they finish, or life ends.
	life    context.Context
	end     context.CancelFunc
	lookups sync.WaitGroup

	mu      sync.Mutex
	schemas map[source.SchemaID]*lookup
}

// lookup is one attempt to get a schema. Its other fields may be read once done is closed.
type lookup struct {
	done   chan struct{}
	schema schema
	// err holds source.ErrWait if the registry gave no verdict.
	err   error
	ended time.Time
}

func (l *lookup) finished() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

// Open connects lazily. It returns nil if the settings name no registry.
func Open(s Settings, mon *monitor.Monitor) (*Registry, error) {
	if len(s.SchemaRegistryURL) == 0 {
		return nil, nil
	}
	r := &Registry{
		mon: mon, schemas: map[source.SchemaID]*lookup{},
		log: mon.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second}),
	}
	var err error
	if r.transport, err = s.transport(); err != nil {
		return nil, err
	}
	if r.client, err = s.client(r.transport); err != nil {
		return nil, err
	}
	r.life, r.end = context.WithCancel(context.Background())
	return r, nil
}

// Close ends the lookups in progress.
func (r *Registry) Close() {
	if r != nil {
		r.end()
		r.lookups.Wait()
		r.transport.CloseIdleConnections()
	}
}

// Reader never waits. For a schema that it lacks it starts a lookup, and gives source.ErrWait until that has a verdict.
func (r *Registry) Reader() source.Reader { return r.reader(nil) }

// PatientReader waits for one lookup of each schema, for as long as ctx lasts.
func (r *Registry) PatientReader(ctx context.Context) source.Reader {
	return r.reader(func(l *lookup) {
		select {
		case <-l.done:
		case <-ctx.Done():
		}
	})
}

func (r *Registry) reader(wait func(*lookup)) source.Reader {
	if r == nil {
		return source.Reader{}
	}
	return source.Reader{Registry: decoder{r, wait}}
}

type decoder struct {
	*Registry
	wait func(*lookup)
}

// Decode implements source.Registry.
func (d decoder) Decode(f source.Frame, wanted source.Format) ([]byte, error) {
	l := d.find(f.Schema)
	if d.wait != nil {
		d.wait(l)
	}
	switch {
	case !l.finished():
		return nil, source.ErrWait
	case l.err != nil:
		return nil, l.err
	case wanted != source.Auto && wanted != l.schema.format:
		return nil, fmt.Errorf("the format is %s, but schema %s is %s", wanted, f.Schema, l.schema.format)
	}
	json, err := l.schema.toJSON(f.Payload, maxDecoded)
	if err != nil {
		return nil, fmt.Errorf("it does not fit its %s schema, %s: %w", l.schema.format, f.Schema, err)
	}
	return json, nil
}

func (r *Registry) find(id source.SchemaID) *lookup {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.schemas[id]; l != nil && (!l.finished() || l.err == nil || time.Since(l.ended) < failureLife) {
		return l
	}
	r.makeRoom()
	l := &lookup{done: make(chan struct{})}
	r.schemas[id] = l
	r.lookups.Go(func() {
		defer close(l.done)
		ctx, cancel := context.WithTimeout(r.life, lookupTimeout)
		defer cancel()
		if l.schema, l.err = r.fetch(ctx, id); errors.Is(l.err, source.ErrWait) && r.life.Err() == nil {
			r.mon.CountFailure(Server)
			r.log.Warn().Err(l.err).Str("server", string(Server)).Stringer("schema", id).Msg("cannot read a schema; its records wait")
		}
		l.ended = time.Now()
	})
	return l
}

// makeRoom drops failures first, so that records with random IDs do not push out the schemas in use.
func (r *Registry) makeRoom() {
	if len(r.schemas) < maxSchemas {
		return
	}
	for _, failedOnly := range []bool{true, false} {
		for id, l := range r.schemas {
			if len(r.schemas) > maxSchemas*3/4 && l.finished() && (l.err != nil || !failedOnly) {
				delete(r.schemas, id)
			}
		}
	}
}
