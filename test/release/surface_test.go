package release_test

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
)

// surface is what a program can be written against. Each entry begins with its kind: "flag: retrier --pprof".
type surface map[string]bool

func (s surface) add(kind string, name ...string) { s[kind+": "+strings.Join(name, " ")] = true }

// lostIn lists the entries that the other does not have.
func (s surface) lostIn(other surface) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(entry string) bool { return other[entry] })
}

func TestNothingReleasedIsGone(t *testing.T) {
	t.Parallel()
	needBuilds(t)
	was, oldAPI := surfaceOf(t, &released)
	is, newAPI := surfaceOf(t, &current)

	counts := map[string]int{}
	for entry := range was {
		kind, _, _ := strings.Cut(entry, ":")
		counts[kind]++
	}
	t.Log("the release has", counts)
	for _, kind := range []string{"command", "flag", "variable", "route", "parameter", "request field", "response field", "topic", "view column"} {
		if counts[kind] == 0 {
			t.Errorf("no %s was found in the release, so this test would not miss one", kind)
		}
	}
	for _, entry := range was.lostIn(is) {
		t.Errorf("gone since the release: %s", entry)
	}
	for _, input := range newAPI.requiredSince(oldAPI) {
		t.Errorf("required, which it was not in the release: %s", input)
	}
}

// surfaceOf looks at a new installation, because an upgraded one keeps topics and views that are no longer made.
func surfaceOf(t *testing.T, b *build) (surface, *api) {
	t.Helper()
	s := surface{}
	programs, err := os.ReadDir(b.bin)
	must(t, err)
	for _, program := range programs {
		s.addCommand(t, b, program.Name())
	}

	in := startStages(t, b, newData(t).With(daemon.Variables{"HOOKFLUME_PARTITIONS": "1"}), "ingest")
	defer in.stop()
	var document openAPI
	must(t, in.admin.Call(t.Context(), "GET", "/openapi.json", nil, &document))
	described := describe(document)
	maps.Copy(s, described.surface)

	topics, err := kadm.NewClient(in.kafka(t)).ListTopics(t.Context())
	must(t, err)
	for _, topic := range topics.Names() {
		if name, ours := strings.CutPrefix(topic, in.variables["HOOKFLUME_TOPIC_PREFIX"]); ours {
			s.add("topic", "hookflume"+name)
		}
	}
	for _, view := range in.views(t) {
		for _, column := range in.columns(t, view) {
			s.add("view column", view+"."+column)
		}
	}
	return s, described
}

// The parts of a help text. A description's further lines are indented more deeply than a flag or a command.
var (
	helpFlag     = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[\w\[\]-]+)`)
	helpVariable = regexp.MustCompile(`\$(HOOKFLUME_\w+)`)
	helpCommand  = regexp.MustCompile(`(?m)^  ([a-z][\w-]*(?: [a-z][\w-]*)*)(?:  |$)`)
)

// addCommand adds what the help of a program, or of one of its commands, lists.
func (s surface) addCommand(t *testing.T, b *build, program string, command ...string) {
	t.Helper()
	output, err := b.run(t.Context(), nil, program, append(command, "--help")...)
	must(t, err)
	help, name := string(output), strings.Join(append([]string{program}, command...), " ")
	s.add("command", name)
	for _, flag := range helpFlag.FindAllStringSubmatch(help, -1) {
		s.add("flag", name, strings.Replace(flag[2], "[no-]", "", 1))
		s.add("flag", name, strings.Replace(flag[2], "[no-]", "no-", 1))
		if short := flag[1]; short != "" {
			s.add("flag", name, short)
		}
	}
	for _, variable := range helpVariable.FindAllStringSubmatch(help, -1) {
		s.add("variable", variable[1], "of", name)
	}
	if _, commands, listed := strings.Cut(help, "\nCommands:\n"); listed && len(command) == 0 {
		for _, command := range helpCommand.FindAllStringSubmatch(commands, -1) {
			s.addCommand(t, b, program, strings.Fields(command[1])...)
		}
	}
}
