// Package ingest is the stage that serves the HTTP API and the portal.
package ingest

import (
	"context"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/ingest/api"
	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/notice"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/registry"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

// Settings configure the stage.
type Settings struct {
	Listen    string `default:":8080" help:"Address of the API."`
	PublicURL string `name:"public-url" help:"Public URL of this server, such as https://hooks.example.com, used in links. The default is the request's Host."`
	// Listener, if set, is served instead of Listen. Run closes it.
	Listener net.Listener `kong:"-"`

	Access   manage.Settings      `embed:""`
	Kafka    kafka.Settings       `embed:""`
	Sources  kafka.SourceSettings `embed:""`
	Registry registry.Settings    `embed:""`
	Postgres postgres.Settings    `embed:""`
	Keys     postgres.KeySettings `embed:""`
	History  history.Settings     `embed:""`
	Egress   egress.Settings      `embed:""`
	Events   event.Settings       `embed:""`
	Portal   portal.Settings      `embed:""`
}

// Run serves until ctx ends, and then lets open requests finish.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	if s.Listener == nil {
		listener, err := net.Listen("tcp", s.Listen)
		if err != nil {
			return fmt.Errorf("cannot serve the API; choose another --listen: %w", err)
		}
		s.Listener = listener
	}
	defer s.Listener.Close()
	if u, err := url.Parse(s.PublicURL); s.PublicURL != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("--public-url must be a URL such as https://hooks.example.com")
	}
	return daemon.Stopped(ctx, kafka.Supervise(ctx, s.Kafka, rt.Monitor, nil, func(running context.Context) error {
		return run(running, s, lend(ctx, s.Listener), rt)
	}))
}

func run(ctx context.Context, s Settings, listener net.Listener, rt *daemon.Runtime) (err error) {
	parts := manage.Parts{Runtime: rt, KafkaSettings: s.Kafka, Topics: s.Kafka.Topics(), Sources: s.Sources.Sources(s.Kafka.Topics())}
	if parts.Egress, err = egress.New(s.Egress); err != nil {
		return err
	}
	defer parts.Egress.Close()
	if parts.History, err = history.Open(s.History.ClickHouseURL); err != nil {
		return err
	}
	defer parts.History.Close()
	if parts.Registry, err = registry.Open(s.Registry, rt.Monitor); err != nil {
		return err
	}
	defer parts.Registry.Close()

	// Publishing has a client of its own, so that a large recovery cannot fill its buffer.
	impatient := []kgo.Opt{kgo.RecordDeliveryTimeout(api.PublishTimeout), kgo.AllowIdempotentProduceCancellation()}
	producer, err := kafka.NewStageClient(s.Kafka, rt.Monitor, "publish", append(impatient, kgo.ProducerLinger(api.GatherTime))...)
	if err != nil {
		return err
	}
	defer producer.Close()
	if parts.Kafka, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "manage", impatient...); err != nil {
		return err
	}
	defer parts.Kafka.Close()

	if parts.Store, err = postgres.OpenForStage(ctx, s.Postgres, rt.Monitor); err != nil {
		return err
	}
	defer parts.Store.Close()
	if parts.Keyring, err = parts.Store.Keyring(ctx, s.Keys); err != nil {
		return err
	}
	topics := append([]string{parts.Topics.Deliveries(), parts.Topics.Requeued(), parts.Topics.Outcomes()}, parts.Sources...)
	if err := kafka.RequireTopics(ctx, rt.Monitor, producer, topics...); err != nil {
		return err
	}
	parts.Relay = notice.NewRelay(parts.Store, parts.Kafka, parts.Topics)
	service, err := manage.New(ctx, s.Access, parts)
	if err != nil {
		return err
	}
	pages, err := portal.New(s.Portal, portal.Parts{
		Service: service, Keyring: parts.Keyring, AdminKey: s.Access.AdminKey, PublicURL: s.PublicURL, Log: rt.Log,
		Kafka: s.Kafka, Sources: s.Sources, Store: parts.Store,
	})
	if err != nil {
		return err
	}

	// These outlive ctx, for the requests that are still open then.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { service.Watch(background) })
	running.Go(func() { parts.Relay.Run(background, rt.Monitor) })

	handler := api.New(api.Parts{
		Runtime: rt, Service: service, Portal: pages, Producer: producer, Topics: parts.Topics, Events: s.Events, PublicURL: s.PublicURL,
	})
	// No server's outage takes this instance out of service, since each leaves part of the API working.
	return serve(ctx, listener, handler, rt)
}

// shutdownGrace outlasts a publish and the ping of a built-in profile.
const shutdownGrace = 20 * time.Second

func serve(ctx context.Context, listener net.Listener, handler http.Handler, rt *daemon.Runtime) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          stdlog.New(rt.Log.With().Str("level", "error").Logger(), "", 0),
	}
	defer server.Close()
	stopped := make(chan error, 1)
	go func() { stopped <- server.Serve(listener) }()
	rt.Log.Info().Str("address", listener.Addr().String()).Msg("serving the API")
	rt.MarkStarted()
	select {
	case err := <-stopped:
		return fmt.Errorf("serve the API: %w", err)
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if err := server.Shutdown(grace); err != nil {
		rt.Log.Warn().Err(err).Msg("ending the requests that are still open")
	}
	if err := <-stopped; !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the API: %w", err)
	}
	return nil
}
