package servers

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// archived returns a download of an npm archive that holds one file.
func archived(t *testing.T, name string, damage func([]byte)) download {
	t.Helper()
	t.Setenv("HOOKFLUME_CACHE_DIR", t.TempDir())
	var archive bytes.Buffer
	zipper := gzip.NewWriter(&archive)
	writer := tar.NewWriter(zipper)
	if err := errors.Join(writer.WriteHeader(&tar.Header{Name: name, Mode: 0o700}), writer.Close(), zipper.Close()); err != nil {
		t.Fatal(err)
	}
	sum := sha512.Sum512(archive.Bytes())
	pkg := npmPackage{integrity: "sha512-" + base64.StdEncoding.EncodeToString(sum[:])}
	damage(archive.Bytes())
	return download{title: "Thing", name: "thing", tool: "sh", fill: func(ctx context.Context, _, dest string) error {
		return pkg.extract(ctx, bytes.NewReader(archive.Bytes()), dest)
	}}
}

func TestConcurrentFetchesUnpackOnce(t *testing.T) {
	d := archived(t, "package/bin/server", func([]byte) {})
	var fills atomic.Int32
	fill := d.fill
	d.fill = func(ctx context.Context, scratch, dest string) error {
		fills.Add(1)
		return fill(ctx, scratch, dest)
	}
	var progress strings.Builder
	shared := &serialWriter{w: &progress}
	var fetches sync.WaitGroup
	for range 8 {
		fetches.Go(func() {
			dir, err := d.fetch(t.Context(), shared)
			info, statErr := os.Stat(filepath.Join(dir, "bin", "server"))
			if err != nil || statErr != nil || info.Mode() != 0o755 {
				t.Errorf("fetch: %v; its file: %v, %v", err, info, statErr)
			}
		})
	}
	fetches.Wait()
	if fills.Load() != 1 || !strings.Contains(progress.String(), "Fetching Thing") {
		t.Fatalf("unpacked %d times, with this progress:\n%s", fills.Load(), &progress)
	}
}

func TestFailedFetchInstallsNothing(t *testing.T) {
	for want, build := range map[string]func(*testing.T) download{
		"checksum mismatch": func(t *testing.T) download { return archived(t, "package/server", func(b []byte) { b[len(b)/2]++ }) },
		"escapes":           func(t *testing.T) download { return archived(t, "package/../../server", func([]byte) {}) },
		"no-such-client, which is not on PATH: install it, or run the servers with deploy/compose.yaml": func(t *testing.T) download {
			d := archived(t, "package/server", func([]byte) {})
			d.tool = "no-such-client"
			return d
		},
		"want " + kafkaJarsSum: func(t *testing.T) download {
			d := archived(t, "package/server", func([]byte) {})
			d.fill = func(_ context.Context, _, dest string) error {
				return errors.Join(os.WriteFile(filepath.Join(dest, "other.jar"), nil, 0o600), checkJars(dest, kafkaJarsSum))
			}
			return d
		},
	} {
		t.Run(strings.Fields(want)[0], func(t *testing.T) {
			if _, err := build(t).fetch(t.Context(), nil); err == nil || !strings.Contains(err.Error(), want) {
				t.Fatalf("got the error %v, want one that says %q", err, want)
			}
			left, err := os.ReadDir(os.Getenv("HOOKFLUME_CACHE_DIR"))
			if err != nil {
				t.Fatal(err)
			}
			for _, entry := range left {
				if entry.Name() != "thing.lock" {
					t.Errorf("%s was left in the cache", entry.Name())
				}
			}
		})
	}
}

func TestJavaMajor(t *testing.T) {
	for output, want := range map[string]int{
		`openjdk version "17.0.15" 2025-04-15`:                       17,
		`java version "1.8.0_402"`:                                   8,
		"Picked up JAVA_TOOL_OPTIONS: -Xmx1g\n" + `version "25-ea" `: 25,
		"Unable to locate a Java Runtime.":                           0,
	} {
		if got := javaMajor(output); got != want {
			t.Errorf("got %d from %q, want %d", got, output, want)
		}
	}
}
