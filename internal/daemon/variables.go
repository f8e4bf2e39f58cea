package daemon

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Variables are settings by the names of their HOOKFLUME_* variables.
type Variables map[string]string

// VariablesOf gives every setting in a struct of flags that has a value.
func VariablesOf[S any](settings S) Variables {
	variables := Variables{}
	for _, flag := range kong.Must(&settings, FlagOptions("hookflume", "")...).Model.Flags {
		if len(flag.Envs) == 0 || flag.Target.IsZero() {
			continue
		}
		value := flag.Target.Interface()
		if list, ok := value.([]string); ok {
			value = kong.JoinEscaped(list, ',')
		}
		variables[flag.Envs[0]] = fmt.Sprint(value)
	}
	return variables
}

// With returns a copy with the others added. Later ones win.
func (v Variables) With(others ...Variables) Variables {
	merged := Variables{}
	for _, variables := range append([]Variables{v}, others...) {
		maps.Copy(merged, variables)
	}
	return merged
}

// Lines returns NAME=value lines, sorted.
func (v Variables) Lines() []string {
	var lines []string
	for name, value := range v {
		lines = append(lines, name+"="+value)
	}
	slices.SortFunc(lines, strings.Compare)
	return lines
}

// Parse makes settings as a program would that had these variables on top of this process's own.
func Parse[S any](v Variables) (S, error) {
	var settings S
	given := kong.ResolverFunc(func(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
		for _, name := range flag.Envs {
			if value, ok := v[name]; ok {
				return value, nil
			}
		}
		return nil, nil
	})
	parser, err := kong.New(&settings, append(FlagOptions("hookflume", ""), kong.Resolvers(given))...)
	if err == nil {
		_, err = parser.Parse(nil)
	}
	return settings, err
}
