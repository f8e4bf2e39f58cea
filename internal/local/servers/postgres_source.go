package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// anyMajor is what a new folder needs: any version from oldestPostgres on.
	anyMajor       = 0
	oldestPostgres = 15
)

// postgresPrograms is one build of Postgres.
type postgresPrograms struct {
	bin     string // holds postgres and initdb
	version string // "15.18"
	origin  string // for people: "from conda-forge"
}

func (p postgresPrograms) major() int {
	first, _, _ := strings.Cut(p.version, ".")
	major, _ := strconv.Atoi(first) // 0 fits no folder
	return major
}

// postgresSource finds or fetches a Postgres of the major version.
type postgresSource func(ctx context.Context, major int, progress io.Writer) (postgresPrograms, error)

// absentError says why a source has nothing to offer here, which is no failure.
type absentError string

func (e absentError) Error() string { return string(e) }

// postgresSources is in order of preference. npm's is a third party's build, so it comes last.
func postgresSources() []postgresSource {
	return []postgresSource{installedPostgres(postgresPlaces()), condaPostgres, npmPostgres}
}

// findPostgres takes the first source that has the major version, and says which that is.
func findPostgres(ctx context.Context, sources []postgresSource, major int, progress io.Writer) (postgresPrograms, error) {
	if progress == nil {
		progress = io.Discard
	}
	var reasons []string
	for _, source := range sources {
		programs, err := source(ctx, major, progress)
		switch {
		case err == nil:
			fmt.Fprintf(progress, "Using Postgres %s, %s.\n", programs.version, programs.origin)
			return programs, nil
		case ctx.Err() != nil:
			return postgresPrograms{}, ctx.Err()
		case !errors.As(err, new(absentError)):
			// A later source may be in the cache already, and so work without a network.
			fmt.Fprintf(progress, "Passing over one source of Postgres: %v\n", err)
		}
		reasons = append(reasons, err.Error())
	}
	need := fmt.Sprintf("Postgres %d or later is needed", oldestPostgres)
	if major != anyMajor {
		need = fmt.Sprintf("the folder holds data of Postgres %d, which no other major version can open", major)
	}
	return postgresPrograms{}, fmt.Errorf("%s, but %s: install it or micromamba, %s", need, strings.Join(reasons, "; "), otherWays)
}

// heldPostgresMajor is the major version that made the folder's data, or anyMajor if there is none yet.
func heldPostgresMajor(f *folder) (int, error) {
	path := f.path("home", "data", "PG_VERSION")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return anyMajor, nil
	}
	if err != nil {
		return 0, fmt.Errorf("find out which Postgres made the folder: %w", err)
	}
	major, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || major < oldestPostgres {
		return 0, fmt.Errorf("%s is damaged: restore it, or choose another folder", path)
	}
	return major, nil
}

// postgresPlaces lists PATH, and then where Debian, Red Hat and Homebrew put each version, the newest first.
func postgresPlaces() []string {
	places := filepath.SplitList(os.Getenv("PATH"))
	for _, pattern := range []string{
		"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin",
		"/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin", "/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
	} {
		found, _ := filepath.Glob(pattern) // the patterns are well formed
		slices.Reverse(found)
		places = append(places, found...)
	}
	return places
}

// installedPostgres takes the first of the folders that has a Postgres which fits.
func installedPostgres(places []string) postgresSource {
	return func(ctx context.Context, major int, _ io.Writer) (postgresPrograms, error) {
		var unfit []string
		for _, place := range places {
			programs, ok := postgresIn(ctx, place)
			reason := fmt.Sprintf("the one in %s is %s", programs.bin, programs.version)
			switch {
			case !ok:
				continue
			case programs.major() < oldestPostgres, major != anyMajor && programs.major() != major:
			case os.Geteuid() == 0 && !passable(programs.bin):
				reason = fmt.Sprintf("only root can reach the one in %s, and Postgres does not run as root", programs.bin)
			default:
				return programs, nil
			}
			if !slices.Contains(unfit, reason) {
				unfit = append(unfit, reason)
			}
		}
		return postgresPrograms{}, absentError(cmp.Or(strings.Join(unfit, "; "), "none is installed"))
	}
}

var postgresVersionLine = regexp.MustCompile(`\(PostgreSQL\) (\d+(?:\.\d+)?)`)

// postgresIn reports false unless the folder has a server that runs, and not only the clients.
func postgresIn(ctx context.Context, place string) (postgresPrograms, bool) {
	server, err := filepath.EvalSymlinks(filepath.Join(place, "postgres"))
	bin := filepath.Dir(server)
	if err != nil || !filepath.IsAbs(place) || !exists(filepath.Join(bin, "initdb")) {
		return postgresPrograms{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, server, "--version").Output()
	version := postgresVersionLine.FindSubmatch(output)
	if err != nil || version == nil {
		return postgresPrograms{}, false
	}
	return postgresPrograms{bin: bin, version: string(version[1]), origin: "installed in " + bin}, true
}
