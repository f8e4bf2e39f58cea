package e2e_test

import (
	"net/http"
	"testing"

	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

func TestRepairAfterRetentionHasTakenARetry(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "3s"})
	p.Run(t, "ingest", "fanout", "deliverer", "recorder")
	c := p.tenant(t, "acme")
	h := c.listen(settings{}, failOnce)
	c.listen(settings{}, always(http.StatusOK))
	c.publish("lost")
	waiting := h.awaitRetry()
	p.pass(t, "deliverer", p.topics.Deliveries())

	command, err := daemon.Parse[repair.Command](p.Variables)
	must(t, err)
	queued := func(dryRun bool) int {
		command.DryRun = dryRun
		result, err := command.Repair(t.Context(), t.Output())
		must(t, err)
		return result.Queued
	}
	equal(t, "queued while the tier holds it", queued(false), 0)
	only, err := tier.Parse("3s")
	must(t, err)
	deleted, err := p.admin.DeleteRecords(t.Context(), p.ends(t, p.topics.Retry(only)).Offsets())
	must(t, err)
	must(t, deleted.Error())
	equal(t, "found by a dry run", queued(true), 1)
	equal(t, "queued", queued(false), 1)
	equal(t, "queued by a second repair", queued(false), 0)

	p.Run(t, "retrier")
	requests := h.await(2)
	inOrder(t, "requests", h.log(), "lost/1", "lost/2")
	equal(t, "delivery ID", requests[1].deliveryID(), waiting.ID)
	notBefore(t, requests[1], waiting.NextRetryAt)
	equal(t, "attempts", h.awaitDeliveries("delivered", 1)[0].AttemptCount, 2)
}
