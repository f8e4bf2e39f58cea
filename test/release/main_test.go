// Package release_test holds the working tree to the two promises of a release: what was written against it keeps
// working, and what was stored with it opens whole. It builds the commit that CONTRIBUTING.md names, and takes what it
// expects from those programs, so adding to the product needs no change here.
package release_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

const repository = "../.."

var releasedPrograms = flag.String("released", "", "a folder with the released commit's programs, to save building them")

// build is the programs of one version, and the source that they were made from.
type build struct{ name, source, bin string }

var (
	released = build{name: "the release"}
	current  = build{name: "the working tree", source: repository}
	work     string
	built    = sync.OnceValue(buildBoth)

	errNoHistory = errors.New("git, and a clone that has the released commit (git fetch --unshallow)")
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so one for each core is too few. -parallel still overrides this.
	if err := flag.Set("test.parallel", "3"); err != nil {
		panic(err)
	}
	testenv.Main(m, func() error { return os.RemoveAll(work) })
}

func needBuilds(t *testing.T) {
	t.Helper()
	err := built()
	if errors.Is(err, errNoHistory) {
		testenv.Missing(t, err.Error())
	}
	must(t, err)
}

func buildBoth() error {
	guide, err := os.ReadFile(filepath.Join(repository, "CONTRIBUTING.md"))
	if err != nil {
		return err
	}
	named := regexp.MustCompile("The released commit is\\s+`([0-9a-f]{40})`").FindSubmatch(guide)
	if named == nil {
		return errors.New("CONTRIBUTING.md must have the sentence: The released commit is `<40 hex digits>`")
	}
	commit := string(named[1])
	if runIn(repository, "git", "cat-file", "-e", commit) != nil {
		return errNoHistory
	}
	if work, err = os.MkdirTemp("", "hookflume-release-"); err != nil {
		return err
	}
	released.source, released.bin, current.bin = filepath.Join(work, "source"), filepath.Join(work, "released"), filepath.Join(work, "current")

	var group errgroup.Group
	group.Go(func() error { return errors.Join(noteSource(), current.compile()) })
	group.Go(func() (err error) {
		archive := released.source + ".tar"
		if err := errors.Join(os.Mkdir(released.source, 0o700),
			runIn(repository, "git", "archive", "-o", archive, commit), runIn(released.source, "tar", "-xf", archive)); err != nil {
			return err
		}
		if *releasedPrograms != "" {
			released.bin, err = filepath.Abs(*releasedPrograms)
			return err
		}
		return released.compile()
	})
	return group.Wait()
}

// noteSource opens the programs' folders, so that `go test` does not answer from its cache after a change in them.
func noteSource() (err error) {
	for _, dir := range []string{"cmd", "internal", "schemas"} {
		err = errors.Join(err, fs.WalkDir(os.DirFS(repository), dir, func(_ string, _ fs.DirEntry, err error) error { return err }))
	}
	return err
}

// compile makes the programs as they are released, whatever flags the test has.
func (b *build) compile() error {
	return runIn(b.source, "go", "build", "-race=false", "-buildvcs=false", "-ldflags=-w", "-o", b.bin+string(filepath.Separator), "./cmd/...")
}

func runIn(dir, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s in %s: %w\n%s", cmd, dir, err, output)
	}
	return nil
}

// run returns the standard output of one of the build's programs.
func (b *build) run(ctx context.Context, v daemon.Variables, program string, args ...string) ([]byte, error) {
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, filepath.Join(b.bin, program), args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), v.Lines()...), &complaints
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %v of %s: %w\n%s", program, args, b.name, err, &complaints)
	}
	return output, nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
