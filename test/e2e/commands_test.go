package e2e_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// program is the path of the hookflume binary.
type program string

func TestCommands(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "ps")
	hookflume := build(t)
	t.Run("moving in", hookflume.movingIn)
	// One at a time, since each starts three servers.
	t.Run("demo", hookflume.demo)
	t.Run("dev after SIGKILL", hookflume.devAfterSIGKILL)
	t.Run("an Avro topic", hookflume.anAvroTopic)
	t.Run("dev with servers only", hookflume.devWithServersOnly)
}

func build(t testing.TB) program {
	path := filepath.Join(t.TempDir(), "hookflume")
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-o", path, "../../cmd/hookflume").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return program(path)
}

// command ignores the settings of whoever runs the tests.
func (p program) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, string(p), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "HOOKFLUME_") && !strings.HasPrefix(variable, "HOOKFLUME_CACHE")
	})
	return cmd
}

func (p program) demo(t *testing.T) {
	began := time.Now()
	out, err := p.command(t.Context(), "demo").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Logf("demo took %s", time.Since(began).Round(time.Millisecond))
	for text, count := range map[string]int{"signature verified": 5, "answered 503": 1, "the retry": 1, "shortened": 1, "│ delivered": 4, "│ retry": 1} {
		if got := strings.Count(string(out), text); got != count {
			t.Errorf("%q is there %d times, want %d:\n%s", text, got, count, out)
		}
	}
}

// dev is a running `hookflume dev`.
type dev struct {
	*pipeline
	process *os.Process
	// wait returns its output once it has ended.
	wait func() (string, error)
}

func (p program) dev(t *testing.T, dir string, args ...string) *dev {
	t.Helper()
	var out bytes.Buffer
	cmd := p.command(context.Background(), append([]string{"dev", "--dir", dir, "--listen", "127.0.0.1:0", "--partitions", "2"}, args...)...)
	cmd.Stdout, cmd.Stderr = &out, &out
	envPath, began := filepath.Join(dir, "env"), time.Now()
	stale, _ := os.ReadFile(envPath) // there is one only after a crash
	must(t, cmd.Start())
	var failure error
	ended := make(chan struct{})
	go func() {
		failure = cmd.Wait()
		close(ended)
	}()
	d := &dev{process: cmd.Process, wait: func() (string, error) {
		<-ended
		return out.String(), failure
	}}
	t.Cleanup(func() {
		_ = d.process.Signal(syscall.SIGTERM) // it may have ended
		if output, _ := d.wait(); t.Failed() {
			t.Log(output)
		}
	})

	var env []byte
	testenv.Eventually(t, "dev to write its env file", func() bool {
		select {
		case <-ended:
			t.Fatalf("dev ended: %v", failure)
		default:
		}
		env, _ = os.ReadFile(envPath)
		return len(env) > 0 && !bytes.Equal(env, stale)
	})
	t.Logf("dev was ready after %s", time.Since(began).Round(time.Millisecond))
	info, err := os.Stat(envPath)
	must(t, err)
	equal(t, "the env file's permissions", info.Mode().Perm(), 0o600)

	v := daemon.Variables{}
	for line := range strings.Lines(string(env)) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "=")
		v[name] = value
	}
	// A shell must read the same values from it.
	exported, err := exec.CommandContext(t.Context(), "env", "-i", "sh", "-c", `set -a; . "$0"; env`, envPath).Output()
	must(t, err)
	for _, line := range v.Lines() {
		if !slices.Contains(strings.Split(string(exported), "\n"), line) {
			t.Errorf("a shell does not get %s from the env file", line)
		}
	}
	d.pipeline = connect(t, &stacktest.Installation{Variables: v, Admin: apiclient.Client{URL: v["HOOKFLUME_URL"], Key: v["HOOKFLUME_ADMIN_KEY"]}})
	return d
}

// end sends the signal, and waits until neither dev nor anything that it started is left.
func (d *dev) end(t *testing.T, signal os.Signal) (output string, err error) {
	t.Helper()
	parents, family := livingProcesses(t), []int{d.process.Pid}
	for i := 0; i < len(family); i++ {
		for pid, parent := range parents {
			if parent == family[i] {
				family = append(family, pid)
			}
		}
	}
	if len(family) < 3 {
		t.Errorf("dev has only these processes: %v", family)
	}
	must(t, d.process.Signal(signal))
	poll(t, "every child of dev to end", func() bool {
		living := livingProcesses(t)
		return !slices.ContainsFunc(family, func(pid int) bool {
			_, alive := living[pid]
			return alive
		})
	})
	return d.wait()
}

// livingProcesses gives the parent of each.
func livingProcesses(t *testing.T) map[int]int {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "ps", "-A", "-o", "pid=,ppid=,stat=").Output()
	must(t, err)
	parents := map[int]int{}
	for line := range strings.Lines(string(out)) {
		if fields := strings.Fields(line); !strings.HasPrefix(fields[2], "Z") {
			pid, _ := strconv.Atoi(fields[0])
			parents[pid], _ = strconv.Atoi(fields[1])
		}
	}
	return parents
}

func (p program) devAfterSIGKILL(t *testing.T) {
	var mended atomic.Bool
	dir := t.TempDir()
	before := p.dev(t, dir, "--retry-tiers", "3s")
	acme := before.tenant(t, "acme")
	acme.derive(`{"max_attempts":50,"disable_after":1000}`)
	healthy, failing := acme.listen(settings{}, accept), acme.listen(settings{}, failUntil(&mended))
	acme.publish("evt")
	healthy.awaitDeliveries("delivered", 1)
	waiting := failing.awaitRetry()
	before.pass(t, "fanout", before.topics.Events())
	before.pass(t, "deliverer", before.topics.Deliveries())

	out, err := p.command(t.Context(), "dev", "--dir", dir, "--listen", "127.0.0.1:0").CombinedOutput()
	if err == nil || !strings.Contains(string(out), "another `hookflume dev`") {
		t.Errorf("a second dev on the folder: %v\n%s", err, out)
	}
	if _, err := before.end(t, syscall.SIGKILL); err == nil {
		t.Fatal("dev had ended by itself")
	}
	mended.Store(true)
	failed := len(failing.requests())

	after := p.dev(t, dir, "--retry-tiers", "3s")
	equal(t, "whether the admin key is kept", after.Admin.Key == before.Admin.Key, true)
	acme.pipeline = after.pipeline
	equal(t, "the endpoint's URL", healthy.state().URL, healthy.URL)
	healthy.awaitDeliveries("delivered", 1)
	retry := failing.await(failed + 1)[failed]
	notBefore(t, retry, waiting.NextRetryAt)
	if retry.deliveryID() != waiting.ID || retry.attempt() == "1" || !retry.stripeAccepts(failing.Secret) {
		t.Errorf("want a signed retry of %s:\n%s", waiting.ID, retry.captured)
	}
	failing.awaitDeliveries("delivered", 1)
	acme.publish("evt", "next")
	healthy.awaitDeliveries("delivered", 2)
	inOrder(t, "the healthy endpoint", healthy.log(), "evt/1", "next/1")
	equal(t, "the first attempt's answer, over HTTP",
		after.queryOverHTTP(t, "SELECT status_code FROM hookflume.attempts WHERE attempt = 1 AND delivery_id = '"+waiting.ID+"'"), "500")

	output, err := after.end(t, syscall.SIGTERM)
	must(t, err)
	for _, secret := range []string{after.Admin.Key, after.Variables["HOOKFLUME_MASTER_KEY"], healthy.Secret} {
		equal(t, "whether the output shows a key", strings.Contains(output, secret), false)
	}
	if _, err := os.Stat(filepath.Join(dir, "env")); err == nil {
		t.Error("the env file outlives dev")
	}
}

func (p program) devWithServersOnly(t *testing.T) {
	d := p.dev(t, t.TempDir(), "--servers-only", "--retry-tiers", "200ms")
	groups, err := d.admin.ListGroups(t.Context())
	must(t, err)
	inOrder(t, "consumer groups", groups.Groups())
	equal(t, "attempts", d.queryOverHTTP(t, "SELECT count() FROM hookflume.attempts"), "0")

	// The env file is all that the stages need.
	stages := d.Run(t, stack.Names()...)
	acme := d.tenant(t, "acme")
	h := acme.listen(settings{}, failOnce)
	acme.publish("evt")
	h.awaitDeliveries("delivered", 1)
	inOrder(t, "requests", h.log(), "evt/1", "evt/2")
	must(t, stages.Stop())
	_, err = d.end(t, syscall.SIGINT)
	must(t, err)
}

func (d *dev) queryOverHTTP(t *testing.T, sql string) string {
	t.Helper()
	response, err := http.Post(d.Variables["HOOKFLUME_CLICKHOUSE_HTTP_URL"], "text/plain", strings.NewReader(sql))
	must(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	must(t, err)
	return strings.TrimSpace(string(answer))
}
