package dev

import (
	"context"
	"os"
	"path/filepath"
	"sync"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/sample"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

// listenForSamples keeps the receivers' address in the folder, for the next start.
func (f *folder) listenForSamples() (*sample.Traffic, error) {
	path := filepath.Join(f.dir, "sample-address")
	earlier, _ := os.ReadFile(path) // there is none on the first start
	traffic, err := sample.Listen(string(earlier))
	if err != nil {
		return nil, err
	}
	if err := writeWhole(path, []byte(traffic.Address)); err != nil {
		traffic.Close()
		return nil, err
	}
	return traffic, nil
}

// withSamples publishes sample events while run runs. With no traffic it only calls run.
func withSamples(ctx context.Context, traffic *sample.Traffic, v daemon.Variables, log zerolog.Logger, run func() error) error {
	if traffic == nil {
		return run()
	}
	brokers, err := daemon.Parse[kafka.Settings](v)
	if err != nil {
		return err
	}
	admin := apiclient.Client{URL: v["HOOKFLUME_URL"], Key: v["HOOKFLUME_ADMIN_KEY"]}
	if err := traffic.SetUp(ctx, admin, brokers); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer stop()
	feeding.Go(func() { sample.Feed(ctx, admin, log) })
	return run()
}
