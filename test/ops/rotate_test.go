package ops_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/cli/masterkey"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

func TestTheMasterKeyRotatesUnderTraffic(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "fanout")
	running := in.Run(t, "ingest", "deliverer")
	r := receive(t, nil)
	secrets := map[string]string{}
	addEndpoint := func(path string) {
		secrets[path] = subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL + path, Headers: map[string]string{"X-Token": path}}).Secret
	}
	addEndpoint("/old")

	client, _, topics := kafkaOf(t, in.Variables)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var traffic errgroup.Group
	var sent []string
	traffic.Go(func() error {
		for monitor.Sleep(ctx, 50*time.Millisecond) {
			sent = append(sent, fmt.Sprint("e", len(sent)))
			if err := produce(t.Context(), client, topics, sent[len(sent)-1]); err != nil {
				return err
			}
		}
		return nil
	})

	// As in a rolling restart, new copies run beside the old ones before those stop.
	roll := func(step, key, others string) {
		in.Variables = in.Variables.With(daemon.Variables{"HOOKFLUME_MASTER_KEY": key, "HOOKFLUME_OTHER_MASTER_KEYS": others})
		next := in.Run(t, "ingest", "deliverer")
		addEndpoint("/" + step)
		must(t, produce(t.Context(), client, topics, step))
		r.await(t, step, len(secrets))
		must(t, running.Stop())
		running = next
	}
	oldKey, newKey := in.Variables["HOOKFLUME_MASTER_KEY"], keyring.Generate()
	roll("known", oldKey, newKey)
	roll("swapped", newKey, oldKey)
	refuses(t, in.Variables.With(daemon.Variables{"HOOKFLUME_OTHER_MASTER_KEYS": ""}), "deliverer", "master key is not")
	command := parse[masterkey.Command](t, in.Variables)
	must(t, command.Run(t.Context()))
	must(t, command.Run(t.Context()))
	roll("dropped", newKey, "")
	refuses(t, in.Variables.With(daemon.Variables{"HOOKFLUME_MASTER_KEY": oldKey}), "deliverer", "master key is not")

	stop()
	must(t, traffic.Wait())
	must(t, produce(t.Context(), client, topics, "last"))
	r.await(t, "last", len(secrets))
	for _, id := range append(sent, "last") {
		testenv.Eventually(t, id+" at the first endpoint", func() (arrived bool) {
			for _, got := range r.got(id) {
				arrived = arrived || got.path == "/old"
			}
			return arrived
		})
		for _, got := range r.got(id) {
			err := listen.Verify(got.header, got.body, secrets[got.path], time.Now())
			if err != nil || got.header.Get("X-Token") != got.path || got.header.Get("X-Hookflume-Attempt") != "1" {
				t.Fatalf("event %s at %s: %v, with headers %v", id, got.path, err, got.header)
			}
		}
	}
}
