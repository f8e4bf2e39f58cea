package fault_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// losses are the faults in which a server loses data. Each ends with what docs/backups.md tells an operator to run.
func (in *installation) losses() []fault {
	// A repair would also make up for what other faults have lost, so a dry run must first find nothing.
	repaired := func(cause func(context.Context, *rand.Rand) (string, error)) fault {
		return fault{everything, func(ctx context.Context, dice *rand.Rand) (string, error) {
			found, err := in.repair(ctx, true)
			if err == nil && found.Queued+found.Exhausted+found.Events > 0 {
				err = fmt.Errorf("before any data was taken away:\n%s", found)
			}
			if err != nil {
				return "made a dry run", err
			}
			return cause(ctx, dice)
		}}
	}
	return []fault{repaired(in.restorePostgres), {everything, in.restoreClickHouse}, repaired(in.recreateTopic)}
}

func lostTime(dice *rand.Rand) time.Duration {
	d := spell(dice, 2*time.Second, sized(3*time.Second, 10*time.Second))
	time.Sleep(d)
	return d
}

func (in *installation) restorePostgres(ctx context.Context, dice *rand.Rand) (string, error) {
	defer in.shake()()
	if err := in.Postgres.BackUp(ctx); err != nil {
		return "backed up Postgres", err
	}
	return in.thenRepair(ctx, fmt.Sprintf("restored Postgres to %s before", lostTime(dice)), in.Postgres.Restore(ctx))
}

func (in *installation) restoreClickHouse(ctx context.Context, dice *rand.Rand) (string, error) {
	rebuild, err := daemon.Parse[repair.RebuildCommand](in.variables)
	if *full {
		rebuild.Since = time.Now().Add(-2 * time.Minute) // further back than the recorders fall behind
	}
	if err := errors.Join(err, in.ClickHouse.BackUp(ctx)); err != nil {
		return "backed up ClickHouse", err
	}
	what := fmt.Sprintf("restored ClickHouse to %s before", lostTime(dice))
	if err := in.ClickHouse.Restore(ctx); err != nil {
		return what, err
	}
	written, err := rebuild.Rebuild(ctx, io.Discard)
	return fmt.Sprintf("%s, and wrote %d outcomes again", what, written), err
}

// recreateTopic first freezes the deliverers, so that the topic has deliveries to lose.
func (in *installation) recreateTopic(ctx context.Context, _ *rand.Rand) (string, error) {
	defer in.shake()()
	in.lostTopic = true
	var errs []error
	deliverers := in.Instances("deliverer")
	for _, c := range deliverers {
		errs = append(errs, c.Freeze())
	}
	time.Sleep(time.Second)
	_, err := in.admin.DeleteTopic(ctx, in.topics.Deliveries())
	for _, c := range deliverers {
		errs = append(errs, c.Thaw())
	}
	errs = append(errs, err, persist(ctx, func() error {
		if err := stack.Migrate(ctx, in.variables); err != nil {
			return err
		}
		ends, err := in.admin.ListEndOffsets(ctx, in.topics.Deliveries()) // a broker may still have listed the old one
		return errors.Join(err, ends.Error())
	}))
	return in.thenRepair(ctx, "deleted and created the deliveries topic", errors.Join(errs...))
}

func (in *installation) thenRepair(ctx context.Context, what string, err error) (string, error) {
	if err != nil {
		return what, err
	}
	done, err := in.repair(ctx, false)
	return fmt.Sprintf("%s; repair queued %d of %d unfinished deliveries, and %d events", what, done.Queued, done.Unfinished, done.Events), err
}

func (in *installation) repair(ctx context.Context, dryRun bool) (result repair.Result, err error) {
	command, err := daemon.Parse[repair.Command](in.variables)
	if err != nil {
		return result, err
	}
	log, err := os.OpenFile(filepath.Join(filepath.Dir(in.All()[0].LogFile), "repair.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return result, err
	}
	defer log.Close()
	command.DryRun, command.RoundSize = dryRun, cmp.Or(in.roundSize, command.RoundSize)
	err = persist(ctx, func() (err error) {
		result, err = command.Repair(ctx, log)
		fmt.Fprintf(log, "%s%v\n\n", result, err)
		return err
	})
	return result, err
}

// persist runs a command again, as an operator would, if it fails because a server is only just back.
func persist(ctx context.Context, run func() error) error {
	for began := time.Now(); ; {
		if err := run(); err == nil || time.Since(began) > stallLimit || !monitor.Sleep(ctx, 500*time.Millisecond) {
			return err
		}
	}
}
