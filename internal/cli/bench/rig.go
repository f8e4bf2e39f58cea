package bench

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

const stageFlag = "--run-stage"

// RunStageIfAsked does not return if this process was started by the benchmark to be a stage. A program that runs
// benchmarks must call it first.
func RunStageIfAsked() {
	if len(os.Args) == 3 && os.Args[1] == stageFlag {
		name := os.Args[2]
		os.Args = os.Args[:1]
		stack.Main(name)
		os.Exit(0)
	}
}

// rig is one installation with its receivers.
type rig struct {
	*Command
	progress io.Writer
	began    time.Time
	report   *Report
	closers  []func() error

	dir string
	// servers is nil on the user's own.
	servers   *servers.Servers
	variables daemon.Variables
	stages    *fleet.Fleet
	store     *postgres.Store
	history   *history.Store
	api       apiclient.Client
	producer  *kgo.Client
	topics    kafka.Topics

	payloads [][]byte
	// certificate is that of every HTTPS receiver. Signing with httptest's own, which is RSA, would swamp them.
	certificate tls.Certificate
	healthy     *audience
}

func (r *rig) say(format string, args ...any) {
	fmt.Fprintf(r.progress, "%4.0fs  %s\n", time.Since(r.began).Seconds(), fmt.Sprintf(format, args...))
}

func (r *rig) onClose(step func() error) { r.closers = append(r.closers, step) }

func (r *rig) close() (err error) {
	for _, step := range slices.Backward(r.closers) {
		err = errors.Join(err, step())
	}
	return err
}

func (r *rig) open(ctx context.Context) (err error) {
	if err := forgetInstallation(); err != nil {
		return err
	}
	if r.dir, err = os.MkdirTemp("", "hookflume-bench-"); err != nil {
		return err
	}
	r.onClose(func() error { return os.RemoveAll(r.dir) })
	if r.Servers.given() {
		err = r.borrowServers()
	} else {
		err = r.startServers(ctx)
	}
	if err == nil && r.Servers.PgBouncer {
		err = r.startPooler(ctx)
	}
	if err != nil {
		return err
	}
	if r.Workload.HTTPS {
		if err := r.trustReceivers(); err != nil {
			return err
		}
	}
	r.report.Cores, r.payloads = runtime.NumCPU(), makePayloads(r.Workload.PayloadBytes)
	r.healthy = r.newAudience("healthy", r.Workload.Tenants, r.Workload.FanOut)
	r.healthy.behaviour.Store(&behaviour{delay: r.Workload.ReceiverDelay, failPercent: r.Workload.FailPercent})
	if err := r.prepare(ctx); err != nil {
		return err
	}
	if err := r.startStages(ctx); err != nil {
		return err
	}
	return r.register(ctx, r.healthy)
}

func (r *rig) trustReceivers() error {
	own, err := servers.LoopbackCertificates()
	if err != nil {
		return err
	}
	if r.certificate, err = tls.X509KeyPair([]byte(own.Cert), []byte(own.Key)); err != nil {
		return err
	}
	path := filepath.Join(r.dir, "receivers.pem")
	r.variables["HOOKFLUME_EGRESS_CA_FILE"] = path
	return os.WriteFile(path, []byte(own.CA), 0o600)
}

// prepare does all that must come before the stages start.
func (r *rig) prepare(ctx context.Context) (err error) {
	if r.Workload.FailPercent > 0 || r.Scenario == "burst" {
		r.variables["HOOKFLUME_RETRY_TIERS"] = "1s"
	}
	if r.Scenario == "sources" {
		r.startRegistry()
	}
	if r.ProfileDir != "" {
		r.variables["HOOKFLUME_PPROF"] = "true"
	}
	if err := stack.Migrate(ctx, r.variables); err != nil {
		return err
	}
	if r.store, err = postgres.Open(postgres.Settings{PostgresURL: r.variables["HOOKFLUME_POSTGRES_URL"]}); err != nil {
		return err
	}
	r.onClose(func() error { r.store.Close(); return nil })
	if r.history, err = history.Open(r.variables["HOOKFLUME_CLICKHOUSE_URL"]); err != nil {
		return err
	}
	r.onClose(r.history.Close)
	settings, err := daemon.Parse[kafka.Settings](r.variables)
	if err != nil {
		return err
	}
	if r.producer, err = kafka.NewClient(settings); err != nil {
		return err
	}
	r.topics = settings.Topics()
	r.onClose(func() error { r.producer.Close(); return nil })
	return r.addIdleEndpoints(ctx)
}

func (r *rig) startStages(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	r.stages = fleet.New(fleet.Options{
		Command:   func(stage string) []string { return []string{self, stageFlag, stage} },
		Variables: r.variables, LogDir: filepath.Join(r.dir, "logs"),
	})
	r.onClose(func() error {
		defer r.stages.Kill()
		return r.stages.Crashes()
	})
	r.say("starting the five stages")
	began := time.Now()
	if err := r.start(ctx, stack.Names()...); err != nil {
		return err
	}
	r.report.StartupSeconds = round(time.Since(began).Seconds())
	r.api = apiclient.Client{
		URL: r.stages.Instances("ingest")[0].URL(), Key: r.variables["HOOKFLUME_ADMIN_KEY"],
		HTTP: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: maxPublishers}, Timeout: time.Minute},
	}
	return nil
}

// start runs as many instances of each stage as were asked for.
func (r *rig) start(ctx context.Context, stages ...string) error {
	return r.stages.StartAll(ctx, slices.Repeat(stages, r.Instances)...)
}

func (r *rig) stop(stages ...string) (err error) {
	for _, stage := range stages {
		for _, running := range r.stages.Instances(stage) {
			err = errors.Join(err, running.Stop())
		}
	}
	return err
}
