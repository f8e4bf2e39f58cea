//go:build deploy

package ops_test

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

type dashboard struct {
	Panels []struct {
		Title   string
		Targets []struct{ Expr, RawSQL string }
	}
}

// TestDeployDashboards runs every panel's query on real traffic, and wants an answer from each.
func TestDeployDashboards(t *testing.T) {
	testenv.Need(t, "prometheus")
	history, err := servers.StartClickHouse(t.Context(), servers.Options{Dir: t.TempDir(), ClickHouseReaderGrants: grafanaGrants(t)})
	must(t, err)
	t.Cleanup(func() { must(t, history.Close()) })
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_CLICKHOUSE_URL": history.URL()})
	f := processes(t, in.Variables)
	must(t, f.StartAll(t.Context(), stack.Names()...))
	in.Admin.URL = f.Instances("ingest")[0].URL()
	ask := startPrometheus(t, f.All())

	r := receive(t, failsOnce)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	_, err = in.Admin.Publish(t.Context(), eventNamed("charted"))
	must(t, err)
	r.await(t, "charted", 2)
	awaitHistory(t, in.Variables, "SELECT count() = 2 FROM attempts")

	t.Run("pipeline", func(t *testing.T) {
		for _, panel := range readJSON[dashboard](t, deployDir+"grafana/dashboards/pipeline.json").Panels {
			for _, target := range panel.Targets {
				query := strings.ReplaceAll(target.Expr, "$__rate_interval", "5m")
				testenv.Eventually(t, panel.Title+": a series for "+query, func() bool { return ask(query) > 0 })
			}
		}
	})

	t.Run("every metric exists", func(t *testing.T) {
		for _, selector := range named(t, `\bhookflume_[a-z_]+[a-z]\b(\{[a-z]+!?="[a-z]+"\})?`) {
			if ask(selector) == 0 {
				t.Errorf("no stage reports %s", selector)
			}
		}
	})

	t.Run("history", func(t *testing.T) {
		conn := clickHouseOf(t, daemon.Variables{"HOOKFLUME_CLICKHOUSE_URL": history.ReaderURL()})
		for _, panel := range readJSON[dashboard](t, deployDir+"grafana/dashboards/history.json").Panels {
			rows, err := conn.Query(t.Context(), expandMacros(panel.Targets[0].RawSQL))
			if err != nil {
				t.Fatalf("%s: %v", panel.Title, err)
			}
			if !rows.Next() {
				t.Errorf("%s shows nothing: %v", panel.Title, rows.Err())
			}
			must(t, rows.Close())
		}
		if conn.Exec(t.Context(), "SELECT response_body FROM attempts") == nil || conn.Exec(t.Context(), "SELECT data FROM events") == nil {
			t.Error("Grafana's user can read payloads")
		}
	})
}

func grafanaGrants(t *testing.T) []string {
	t.Helper()
	text, err := os.ReadFile(deployDir + "clickhouse/grafana.xml")
	must(t, err)
	var config struct {
		Grants []string `xml:"users>grafana>grants>query"`
	}
	must(t, xml.Unmarshal(text, &config))
	return config.Grants
}

// expandMacros stands in for Grafana's ClickHouse plugin, with a range of the last day.
func expandMacros(sql string) string {
	sql = regexp.MustCompile(`\$__timeFilter\((\w+)\)`).ReplaceAllString(sql, "$1 >= $$__fromTime AND $1 <= $$__toTime")
	sql = regexp.MustCompile(`\$__timeInterval\((\w+)\)`).ReplaceAllString(sql, "toStartOfInterval(toDateTime($1), INTERVAL 60 second)")
	now := time.Now().Unix() + 1
	return strings.NewReplacer("$__fromTime", fmt.Sprintf("toDateTime(%d)", now-86400), "$__toTime", fmt.Sprintf("toDateTime(%d)", now)).Replace(sql)
}

// startPrometheus scrapes the copies, and returns a function that counts the series of a query.
func startPrometheus(t *testing.T, copies []*fleet.Instance) func(query string) int {
	t.Helper()
	var targets []string
	for _, c := range copies {
		targets = append(targets, fmt.Sprintf("%q", c.OpsAddress))
	}
	dir := t.TempDir()
	config := filepath.Join(dir, "prometheus.yml")
	must(t, os.WriteFile(config, fmt.Appendf(nil,
		"scrape_configs: [{job_name: hookflume, scrape_interval: 1s, static_configs: [{targets: [%s]}]}]", strings.Join(targets, ", ")), 0o600))
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address := free.Addr().String()
	must(t, free.Close())
	path, err := exec.LookPath("prometheus")
	must(t, err)
	server, err := servers.StartProcess(servers.Command{Path: path, LogFile: filepath.Join(dir, "log"), Args: []string{
		"--config.file=" + config, "--storage.tsdb.path=" + filepath.Join(dir, "data"), "--web.listen-address=" + address,
	}})
	must(t, err)
	t.Cleanup(server.Kill)

	count := func(query string) (int, error) {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/api/v1/query?query="+url.QueryEscape(query), nil)
		if err != nil {
			return 0, err
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return 0, err
		}
		defer response.Body.Close()
		var answer struct {
			Error string
			Data  struct{ Result []json.RawMessage }
		}
		if err = json.NewDecoder(response.Body).Decode(&answer); answer.Error != "" {
			err = fmt.Errorf("%s: %s", query, answer.Error)
		}
		return len(answer.Data.Result), err
	}
	testenv.Eventually(t, "Prometheus to scrape every stage", func() bool {
		up, _ := count("up == 1")
		return up == len(copies)
	})
	return func(query string) int {
		series, err := count(query)
		if err != nil {
			t.Error(err)
		}
		return series
	}
}
