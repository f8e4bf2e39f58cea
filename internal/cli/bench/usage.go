package bench

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// idle measures CPU once the stages have done some work and have no more.
func (r *rig) idle(ctx context.Context) error {
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	r.say("measuring CPU with no traffic for %s", r.Duration)
	profiled := r.profile(ctx)
	before, began := r.cpuSeconds(), time.Now()
	if !monitor.Sleep(ctx, r.Duration) {
		return ctx.Err()
	}
	r.report.IdlePercent = r.cpuSeconds().since(before, 100/time.Since(began).Seconds())
	return profiled()
}

// processes names all that runs on this machine for the benchmark.
func (r *rig) processes() map[string][]int {
	pids := map[string][]int{"publishers and receivers": {os.Getpid()}}
	for _, stage := range stack.Names() {
		for _, running := range r.stages.Instances(stage) {
			pids[stage] = append(pids[stage], running.PID())
		}
	}
	if r.servers != nil {
		pids["kafka"], pids["postgres"], pids["clickhouse"] = r.servers.Kafka.PIDs(), r.servers.Postgres.PIDs(), r.servers.ClickHouse.PIDs()
	}
	return pids
}

// sum leaves out what cannot be read: a process that has just ended, or all of them where there is no /proc.
func (r *rig) sum(read func(procfs.Proc) (float64, error)) Figures {
	figures := Figures{}
	for name, pids := range r.processes() {
		for _, pid := range pids {
			if process, err := procfs.NewProc(pid); err == nil {
				if value, err := read(process); err == nil {
					figures[name] += value
				}
			}
		}
	}
	return figures
}

func (r *rig) cpuSeconds() Figures {
	return r.sum(func(p procfs.Proc) (float64, error) {
		const ticksPerSecond = 100
		stat, err := p.Stat()
		return stat.CPUTime() + float64(stat.CUTime+stat.CSTime)/ticksPerSecond, err
	})
}

// peakMB is the most that each stage has had resident since it started.
func (r *rig) peakMB() Figures {
	all := r.sum(func(p procfs.Proc) (float64, error) {
		status, err := p.NewStatus()
		return math.Round(float64(status.VmHWM) / 1e6), err
	})
	peaks := Figures{}
	for _, stage := range stack.Names() {
		if peak, ok := all[stage]; ok {
			peaks[stage] = peak
		}
	}
	return peaks
}

// profile begins a CPU profile of each stage if asked to, and returns a function that waits for the files.
func (r *rig) profile(ctx context.Context) func() error {
	var group errgroup.Group
	if r.ProfileDir == "" {
		return group.Wait
	}
	for _, stage := range stack.Names() {
		url := fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%.0f", r.stages.Instances(stage)[0].OpsAddress, r.Duration.Seconds())
		group.Go(func() error { return download(ctx, url, filepath.Join(r.ProfileDir, stage+".pprof")) })
	}
	return group.Wait
}

func download(ctx context.Context, url, path string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("fetch %s: %s", url, response.Status)
	}
	content, err := io.ReadAll(io.LimitReader(response.Body, 64<<20))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return fmt.Errorf("--profile-dir: %w", err)
	}
	return os.WriteFile(path, content, 0o644)
}
