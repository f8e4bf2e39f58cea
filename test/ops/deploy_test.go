//go:build deploy

// The tests with this tag are run by .ci/deploy, which renders the chart and the Compose file and fetches Prometheus.

package ops_test

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
)

const deployDir = "../../deploy/"

func readJSON[T any](t *testing.T, path string) (value T) {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	must(t, json.Unmarshal(text, &value))
	return value
}

// named lists the matches of a pattern in deploy/ and in the pages for operators.
func named(t *testing.T, pattern string) (names []string) {
	t.Helper()
	for _, root := range []string{deployDir, "../../docs/operations.md", "../../docs/security.md", "../../docs/kafka.md"} {
		must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			text, err := os.ReadFile(path)
			names = append(names, regexp.MustCompile(pattern).FindAllString(string(text), -1)...)
			return err
		}))
	}
	if len(names) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func TestDeployNamesOnlyRealVariables(t *testing.T) {
	known := []string{"HOOKFLUME_URL"} // of send, which no deployment runs
	for _, p := range programs {
		for _, f := range p.flags() {
			for _, name := range f.Envs {
				known = append(known, name, name+"_FILE")
			}
		}
	}
	for _, name := range named(t, `HOOKFLUME_[A-Z_]+`) {
		if !slices.Contains(known, name) {
			t.Errorf("no program reads %s", name)
		}
	}
}

func TestDeployExplainsEveryAlert(t *testing.T) {
	rules, err := os.ReadFile(deployDir + "prometheus/alerts.yml")
	must(t, err)
	page, err := os.ReadFile("../../docs/operations.md")
	must(t, err)
	for _, alert := range named(t, `Hookflume[A-Z][A-Za-z]+`) {
		if !strings.Contains(string(rules), "alert: "+alert+"\n") || !strings.Contains(string(page), "| `"+alert+"` |") {
			t.Errorf("%s must be both a rule and a row of docs/operations.md", alert)
		}
	}
}

// workloads checks that there is a container for each stage and the migration, with all the settings that it needs.
type workloads struct{ seen []string }

func (w *workloads) add(t *testing.T, command, arguments []string, v daemon.Variables) {
	t.Helper()
	p := programNamed(command[len(command)-1])
	w.seen = append(w.seen, p.name)
	if err := p.accepts(v); err != nil {
		t.Errorf("%s would not start: %v", p.name, err)
	}
	for _, argument := range arguments {
		if !slices.ContainsFunc(p.flags(), func(f *kong.Flag) bool { return strings.HasPrefix(argument, "--"+f.Name+"=") }) {
			t.Errorf("%s has no flag for %s", p.name, argument)
		}
	}
}

func (w *workloads) complete(t *testing.T) {
	t.Helper()
	want := append(stack.Names(), "migrate")
	if !slices.Equal(slices.Sorted(slices.Values(w.seen)), slices.Sorted(slices.Values(want))) {
		t.Errorf("got containers for %v, want %v", w.seen, want)
	}
}

func TestDeployCompose(t *testing.T) {
	project := readJSON[struct {
		Services map[string]struct {
			Image       string
			Command     []string
			Environment daemon.Variables
			Volumes     []struct{ Type, Source string }
			Build       *struct{ Context, Dockerfile string }
		}
	}](t, filepath.Join(os.Getenv("DEPLOY_RENDERED"), "compose.json"))
	var all workloads
	for _, service := range project.Services {
		if strings.HasPrefix(service.Image, "hookflume:") {
			all.add(t, service.Command, nil, service.Environment)
		}
		var paths []string
		for _, volume := range service.Volumes {
			if volume.Type == "bind" {
				paths = append(paths, volume.Source)
			}
		}
		if service.Build != nil {
			paths = append(paths, filepath.Join(service.Build.Context, service.Build.Dockerfile))
		}
		for _, path := range paths {
			_, err := os.Stat(path)
			must(t, err)
		}
	}
	all.complete(t)
}

type manifest struct {
	Kind string
	Spec struct {
		Template struct {
			Spec struct {
				TerminationGracePeriodSeconds int
				Containers                    []struct {
					Command, Args []string
					Env           []struct{ Name, Value string }
				}
			}
		}
	}
}

func TestDeployChart(t *testing.T) {
	renderings := readJSON[map[string][]manifest](t, filepath.Join(os.Getenv("DEPLOY_RENDERED"), "chart.json"))
	for values, want := range map[string]map[string]int{
		"defaults":   {"PodDisruptionBudget": 5, "Service": 1, "ScaledObject": 0, "PodMonitor": 0, "PrometheusRule": 0},
		"everything": {"PodDisruptionBudget": 5, "Service": 1, "ScaledObject": 5, "PodMonitor": 1, "PrometheusRule": 1},
	} {
		var all workloads
		kinds := map[string]int{}
		for _, m := range renderings[values] {
			kinds[m.Kind]++
			pod := m.Spec.Template.Spec
			if m.Kind == "Deployment" && pod.TerminationGracePeriodSeconds < 60 {
				t.Errorf("%s: a grace of %d s can cut a deliverer short", values, pod.TerminationGracePeriodSeconds)
			}
			for _, container := range pod.Containers {
				v := daemon.Variables{}
				for _, variable := range container.Env {
					if v[variable.Name] = variable.Value; variable.Value == "" {
						v[variable.Name] = "from a secret"
					}
				}
				if replicas := v["HOOKFLUME_REPLICATION"]; m.Kind == "Job" && replicas != "3" {
					t.Errorf("%s: the migration asks for %q replicas, want 3", values, replicas)
				}
				all.add(t, container.Command, container.Args, v)
			}
		}
		all.complete(t)
		for kind, count := range want {
			if kinds[kind] != count {
				t.Errorf("%s: got %d of %s, want %d", values, kinds[kind], kind, count)
			}
		}
	}
}
