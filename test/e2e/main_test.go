// Package e2e_test runs the whole pipeline on real servers, and looks only at what its users can see.
//
// A test asserts strictly that nothing is early. How late things are depends on the machine, so that is only logged.
package e2e_test

import (
	"flag"
	"net"
	"slices"
	"testing"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so one for each core is too few. -parallel still overrides this.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	net.DefaultResolver = names.resolver()
	testenv.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func inOrder(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s:\n got %q\nwant %q", what, got, want)
	}
}

func inAnyOrder(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	inOrder(t, what, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))...)
}

func each[T any](items []T, describe func(T) string) (described []string) {
	for _, item := range items {
		described = append(described, describe(item))
	}
	return described
}
