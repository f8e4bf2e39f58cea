package ops_test

import (
	"slices"

	"github.com/alecthomas/kong"

	"github.com/hookflume/hookflume/internal/cli/deadletters"
	"github.com/hookflume/hookflume/internal/cli/doctor"
	"github.com/hookflume/hookflume/internal/cli/masterkey"
	"github.com/hookflume/hookflume/internal/cli/migrate"
	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/cli/status"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer"
	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/recorder"
	"github.com/hookflume/hookflume/internal/retrier"
)

// program is a stage, or a command of hookflume that is run against an installation.
type program struct {
	name  string
	flags func() []*kong.Flag
	// accepts reports whether the program would get past reading these settings.
	accepts func(daemon.Variables) error
	main    func()
}

func commandProgram[S any](name string) program {
	return program{
		name:  name,
		flags: func() []*kong.Flag { return kong.Must(new(S), daemon.FlagOptions(name, "")...).Model.Flags },
		accepts: func(v daemon.Variables) error {
			_, err := daemon.Parse[S](v)
			return err
		},
	}
}

func stageProgram[S any](name string, run daemon.Stage[S]) program {
	p := commandProgram[daemon.Flags[S]](name)
	p.main = func() { daemon.Main(name, "", run) }
	return p
}

var programs = []program{
	stageProgram("ingest", ingest.Run),
	stageProgram("fanout", fanout.Run),
	stageProgram("deliverer", deliverer.Run),
	stageProgram("retrier", retrier.Run),
	stageProgram("recorder", recorder.Run),
	commandProgram[migrate.Command]("migrate"),
	commandProgram[status.Command]("status"),
	commandProgram[doctor.Command]("doctor"),
	commandProgram[deadletters.RequeueCommand]("dead-letters"),
	commandProgram[repair.Command]("repair"),
	commandProgram[repair.RebuildCommand]("rebuild-history"),
	commandProgram[masterkey.Command]("rotate-master-key"),
}

func programNamed(name string) program {
	return programs[slices.IndexFunc(programs, func(p program) bool { return p.name == name })]
}
