package release_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// reading is one way of looking at stored data. Its result is decoded JSON.
type reading func(*installation) any

// snapshot is what the release shows of the stored data. It returns a check that another build shows no less.
func (s *stored) snapshot(t *testing.T, in *installation) (check func(*installation)) {
	t.Helper()
	readings := map[string]reading{"dead letters": func(in *installation) any { return deadLetters(t, in) }}
	get := func(label, tenant, path string, changing ...string) {
		readings[label] = func(in *installation) any {
			answer := decode(t, call[json.RawMessage](t, in.admin.For(tenant), "GET", path, nil))
			for _, field := range changing {
				delete(answer.(map[string]any), field)
			}
			return answer
		}
	}
	for _, path := range []string{"/tenants", "/keys", "/event-types", "/profiles/explicit"} {
		get(path, "", path)
	}
	get("/profiles/patient", "", "/profiles/patient", "disable_grace") // it was left to the default
	get("/webhooks", settled, "/webhooks")
	for name, e := range s.endpoints {
		if e.tenant == waiting {
			get("endpoint "+name, waiting, e.path(), "backlog", "consecutive_failures", "last_failure_at")
			continue
		}
		get("deliveries of "+name, settled, e.path()+"/deliveries")
		for _, d := range call[[]delivery](t, in.admin.For(settled), "GET", e.path()+"/deliveries", nil) {
			get("the delivery to "+name, settled, "/deliveries/"+d.ID)
			get("attempts of "+name, settled, "/deliveries/"+d.ID+"/attempts")
		}
	}
	for _, view := range in.views(t) {
		// The state of an aggregate function has no stable text.
		query := fmt.Sprintf("SELECT formatRowNoNewline('JSONEachRow', `%s`) AS line FROM %s WHERE tenant = ? ORDER BY line",
			strings.Join(in.columns(t, view, "AggregateFunction"), "`, `"), view)
		readings["view "+view] = func(in *installation) any {
			rows, err := in.query(t.Context(), query, settled)
			if err != nil || len(rows) == 0 {
				t.Errorf("the view %s of %s gives no rows: %v", view, in.build.name, err)
			}
			return decode(t, []byte("["+strings.Join(rows, ",")+"]"))
		}
	}

	before := map[string]any{}
	for label, read := range readings {
		before[label] = read(in)
	}
	return func(upgraded *installation) {
		for _, label := range slices.Sorted(maps.Keys(readings)) {
			for _, difference := range changes(label, before[label], readings[label](upgraded)) {
				t.Error("after the upgrade, " + difference)
			}
		}
	}
}

func deadLetters(t *testing.T, in *installation) (letters []any) {
	t.Helper()
	output, err := in.build.run(t.Context(), in.variables, "hookflume", "dead-letters", "list", "--json")
	must(t, err)
	for line := range bytes.Lines(output) {
		letters = append(letters, decode(t, line))
	}
	return letters
}

// decode keeps the digits of numbers.
func decode(t *testing.T, text []byte) (value any) {
	t.Helper()
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	must(t, decoder.Decode(&value))
	return value
}

// changes describes how two JSON values differ, apart from members that were added to objects.
func changes(place string, was, is any) (found []string) {
	switch was := was.(type) {
	case map[string]any:
		if is, ok := is.(map[string]any); ok {
			for _, name := range slices.Sorted(maps.Keys(was)) {
				if value, kept := is[name]; kept {
					found = append(found, changes(place+"."+name, was[name], value)...)
				} else {
					found = append(found, place+"."+name+" is gone")
				}
			}
			return found
		}
	case []any:
		if is, ok := is.([]any); ok && len(is) == len(was) {
			for i := range was {
				found = append(found, changes(fmt.Sprintf("%s[%d]", place, i), was[i], is[i])...)
			}
			return found
		}
	default:
		if was == is {
			return nil
		}
	}
	return []string{fmt.Sprintf("%s is %v, and was %v", place, is, was)}
}
