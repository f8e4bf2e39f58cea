package ops_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/hookflume/hookflume/internal/cli/deadletters"
	"github.com/hookflume/hookflume/internal/cli/masterkey"
	"github.com/hookflume/hookflume/internal/cli/migrate"
	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

func TestCommandsWithoutAKeyAreLogged(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "ingest")
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: receive(t, nil).URL})
	v := in.Variables.With(daemon.Variables{"HOOKFLUME_MASTER_KEY": keyring.Generate(), "HOOKFLUME_OTHER_MASTER_KEYS": in.Variables["HOOKFLUME_MASTER_KEY"]})
	must(t, new(parse[migrate.Command](t, v)).Run(t.Context()))
	must(t, new(parse[masterkey.Command](t, v)).Run(t.Context()))
	must(t, new(parse[deadletters.RequeueCommand](t, v)).Run(t.Context()))
	must(t, new(parse[deadletters.DiscardCommand](t, v)).Run(t.Context()))
	must(t, new(parse[repair.RebuildCommand](t, v)).Run(t.Context()))

	var entries []struct {
		Action, Target string
		Fields         []string
	}
	must(t, in.Admin.Call(t.Context(), http.MethodGet, "/audit-log?actor=cli", nil, &entries))
	slices.Reverse(entries)
	const want = "[{installation.migrated installation [partitions]} {master_key.rotation_started installation []} " +
		"{master_key.rotated installation []} {dead_letters.requeued all []} {dead_letters.discarded all []} {history.rebuilt installation []}]"
	if got := fmt.Sprint(entries); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
