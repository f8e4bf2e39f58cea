package servers

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// installation makes a folder, open to all, whose postgres only tells its version.
func installation(t *testing.T, version string, programs ...string) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "hookflume-installation-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	err = os.Chmod(dir, 0o755)
	for _, program := range programs {
		script := "#!/bin/sh\necho 'postgres (PostgreSQL) " + version + "'\n"
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, program), []byte(script), 0o755))
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestPostgresComesFromTheFirstSourceThatFits(t *testing.T) {
	t.Setenv("HOOKFLUME_CACHE_DIR", t.TempDir())
	t.Setenv("PATH", t.TempDir())
	installed := installedPostgres([]string{
		installation(t, "14.9", "postgres", "initdb"),
		installation(t, "17.1", "postgres"),
		installation(t, "15.18 (Debian 15.18-0+deb12u1)", "postgres", "initdb"),
		installation(t, "16beta1", "postgres", "initdb"),
	})
	broken := func(context.Context, int, io.Writer) (postgresPrograms, error) {
		return postgresPrograms{}, errors.New("no network")
	}
	cached := func(context.Context, int, io.Writer) (postgresPrograms, error) {
		return postgresPrograms{version: "18.4", origin: "from the cache"}, nil
	}
	usual := []postgresSource{installed, condaPostgres, npmPostgres}
	for name, c := range map[string]struct {
		sources []postgresSource
		major   int
		want    []string
	}{
		"a new folder":          {usual, anyMajor, []string{"Using Postgres 15.18, installed in /"}},
		"a folder of 16":        {usual, 16, []string{"Using Postgres 16, installed in /"}},
		"a folder of 17":        {usual, 17, []string{"holds data of Postgres 17", "is 15.18", "conda is on PATH", "npm's build is Postgres 18"}},
		"a folder of 18":        {usual, 18, []string{"holds data of Postgres 18", "npm is not on PATH", "deploy/compose.yaml"}},
		"nothing at all":        {[]postgresSource{installedPostgres(nil)}, anyMajor, []string{"15 or later is needed, but none is installed"}},
		"a source that is down": {[]postgresSource{installed, broken, cached}, 18, []string{"no network", "Using Postgres 18.4, from the cache."}},
	} {
		var said strings.Builder
		if _, err := findPostgres(t.Context(), c.sources, c.major, &said); err != nil {
			said.WriteString(err.Error())
		}
		for _, want := range c.want {
			if !strings.Contains(said.String(), want) {
				t.Errorf("%s: it should say %q, but says: %s", name, want, &said)
			}
		}
	}
}

// StartCondaPostgres lets the tests outside the package pass over an installed Postgres.
func StartCondaPostgres(ctx context.Context, opts Options) (*Postgres, error) {
	return startPostgres(ctx, opts, []postgresSource{condaPostgres})
}

func TestDamagedPostgresVersionIsNamed(t *testing.T) {
	dir := t.TempDir()
	data := filepath.Join(dir, "postgres", "home", "data")
	if err := errors.Join(os.MkdirAll(data, 0o700), os.WriteFile(filepath.Join(data, "PG_VERSION"), nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	if _, err := StartPostgres(t.Context(), Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "PG_VERSION is damaged") {
		t.Fatalf("got the error %v", err)
	}
}
