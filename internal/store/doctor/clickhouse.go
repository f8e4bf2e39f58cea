package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
)

func (n *notes) clickHouse(ctx context.Context, s Settings) {
	const check, remedy = "ClickHouse", "Check the host, native port, user and password in --clickhouse-url."
	store, err := history.Open(s.History.ClickHouseURL)
	if !n.passes(check, err, remedy) {
		return
	}
	defer store.Close()
	switch err := store.CheckSchema(ctx); {
	case errors.Is(err, history.ErrNotMigrated) || errors.Is(err, history.ErrNewerSchema):
		n.add(Fault, "ClickHouse schema", useSameRelease, "%v", err)
		return
	case !n.passes(check, err, remedy):
		return
	}
	asked := time.Now()
	server, err := store.Describe(ctx)
	var year, month int
	_, _ = fmt.Sscanf(server.Version, "%d.%d", &year, &month) // anything else counts as too old
	switch {
	case !n.passes(check, err, remedy):
		return
	case year*100+month < 2508:
		n.add(Fault, check, "Upgrade it to 25.8 or later.", "it is version %s", server.Version)
	case !server.MayInsert:
		n.add(Fault, check, "Grant INSERT on the database to the recorder's user.", "this user may not insert history")
	case !server.MayErase:
		n.add(Warning, check, "Grant ALTER DELETE on the database to ingest's user.", "this user may not erase a tenant's history")
	default:
		n.ok(check, "version %s, writable", server.Version)
	}
	n.clock(check, asked, server.Now)
	n.ok("ClickHouse schema", "it is this release's")
	n.clickHouseReplicas(ctx, store)
}
