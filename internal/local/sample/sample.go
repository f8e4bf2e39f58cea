// Package sample makes up tenants, receivers and events for `hookflume dev --sample-traffic`. It acts through the API
// like any user, so what the pages then show has really been through the pipeline.
package sample

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	tick = 250 * time.Millisecond
	// The events of a tick rise and fall around eventsPerTick once in a swell, so that charts have a shape.
	eventsPerTick = 2
	swell         = 4 * time.Minute
)

// Traffic is the running receivers.
type Traffic struct {
	// Address is on loopback.
	Address string
	server  *http.Server
	stopped chan struct{}
}

// Listen starts the receivers: on the port of an earlier Address if it is free, since deliveries may still wait for it.
func Listen(earlier string) (*Traffic, error) {
	_, port, _ := net.SplitHostPort(earlier) // without one, any port does
	listener, err := net.Listen("tcp", "127.0.0.1:"+port)
	if err != nil {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return nil, fmt.Errorf("start the sample receivers: %w", err)
	}
	t := &Traffic{
		Address: listener.Addr().String(), stopped: make(chan struct{}),
		server: &http.Server{Handler: http.HandlerFunc(receive), ReadTimeout: time.Minute},
	}
	go func() {
		defer close(t.stopped)
		_ = t.server.Serve(listener) // if it fails, the deliveries say so
	}()
	return t, nil
}

// Close stops the receivers.
func (t *Traffic) Close() {
	_ = t.server.Close()
	<-t.stopped
}

// Feed publishes events with the admin key until ctx ends.
func Feed(ctx context.Context, admin apiclient.Client, log zerolog.Logger) {
	log = log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
	for began := time.Now(); monitor.Sleep(ctx, tick); {
		phase := 2 * math.Pi * float64(time.Since(began)) / float64(swell)
		var events []byte
		for range max(1, int(eventsPerTick*(1+math.Sin(phase)/2)+mathrand.Float64())) {
			kind := eventTypes[mathrand.IntN(len(eventTypes))]
			events = fmt.Appendf(events, `{"tenant":%q,"type":%q,"id":"evt_%s","data":%s}`+"\n",
				tenants[mathrand.IntN(len(tenants))].id, kind.name, strings.ToLower(rand.Text()[:14]), kind.data())
		}
		if _, err := admin.Publish(ctx, events); err != nil && ctx.Err() == nil {
			log.Warn().Err(err).Msg("sample events were not published")
		}
	}
}
