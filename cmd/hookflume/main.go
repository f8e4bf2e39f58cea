// Command hookflume is the tool for everything but running a stage in production.
package main

import (
	"context"
	"os"

	"github.com/alecthomas/kong"

	"github.com/hookflume/hookflume/internal/cli/auditlog"
	"github.com/hookflume/hookflume/internal/cli/bench"
	"github.com/hookflume/hookflume/internal/cli/deadletters"
	"github.com/hookflume/hookflume/internal/cli/deliveries"
	"github.com/hookflume/hookflume/internal/cli/demo"
	"github.com/hookflume/hookflume/internal/cli/dev"
	"github.com/hookflume/hookflume/internal/cli/doctor"
	"github.com/hookflume/hookflume/internal/cli/endpoints"
	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/cli/masterkey"
	"github.com/hookflume/hookflume/internal/cli/migrate"
	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/cli/send"
	"github.com/hookflume/hookflume/internal/cli/sources"
	"github.com/hookflume/hookflume/internal/cli/status"
	"github.com/hookflume/hookflume/internal/cli/tenants"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/servers"
)

type commands struct {
	Demo    demo.Command    `cmd:"" help:"Show the whole pipeline once, on real servers in a temporary folder."`
	Dev     dev.Command     `cmd:"" help:"Run the servers and all stages on this machine until interrupted."`
	Migrate migrate.Command `cmd:"" help:"Create or upgrade the topics and tables."`
	Send    send.Command    `cmd:"" help:"Publish events from files or standard input."`
	Listen  listen.Command  `cmd:"" help:"Run a local receiver that verifies and prints deliveries."`
	Bench   bench.Command   `cmd:"" help:"Measure throughput, latency and isolation on real servers."`

	Endpoints  endpoints.Command  `cmd:"" help:"List, create, change, test, import and export endpoints."`
	Deliveries deliveries.Command `cmd:"" help:"Look up what became of events, and send deliveries again."`

	Status          status.Command        `cmd:"" help:"Show each stage's instances and lag, the waiting retries, the largest backlogs and the deferred tenants."`
	Doctor          doctor.Command        `cmd:"" help:"Check the settings and servers, and say how to fix what is wrong."`
	Sources         sources.Command       `cmd:"" help:"Turn the records of existing topics into events."`
	DeadLetters     deadletters.Command   `cmd:"" help:"List, requeue or discard the records that could not be used."`
	Tenants         tenants.Command       `cmd:"" help:"Erase a tenant, and show how far erasures have come."`
	AuditLog        auditlog.Command      `cmd:"" help:"Show who changed what."`
	Repair          repair.Command        `cmd:"" help:"Queue the deliveries and deferred events again that a restore of Postgres, or a topic's loss, has taken."`
	RebuildHistory  repair.RebuildCommand `cmd:"" help:"Write the outcomes that Kafka still holds to history again, after a restore of ClickHouse."`
	RotateMasterKey masterkey.Command     `cmd:"" help:"Re-encrypt the stored secrets with the current master key."`

	Version kong.VersionFlag `env:"-" help:"Print the version and exit."`
}

func main() {
	servers.RunChildIfAsked()
	bench.RunStageIfAsked()
	if len(os.Args) == 1 {
		os.Args = append(os.Args, "--help")
	}
	options := append(daemon.FlagOptions("hookflume", "Outbound webhooks on Kafka."),
		kong.BindTo(daemon.UntilSignal(), (*context.Context)(nil)), kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
	command := kong.Parse(&commands{}, options...)
	command.FatalIfErrorf(command.Run())
}
