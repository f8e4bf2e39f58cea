package portal_test

import (
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestTheAuditLogAndErasure(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "ingest")
	id := addEndpoint(t, in.Admin.For("acme"), apiclient.NewEndpoint{URL: newReceiver(t).URL}).ID
	acme, stranger, operator := enter(t, in.Admin.For("acme")), enter(t, in.Admin.For("globex")), newUser(t, in.Admin.URL)
	operator.post(200, "/operator/sign-in", "key", in.Admin.Key)

	acme.post(200, "/portal/endpoints/"+id+"/rotate", "grace", "0s")
	acme.get(200, "/portal/audit-log").says("Secret rotated "+id+" secret Portal user", "Endpoint created "+id+" events, secret, url Operator")
	acme.get(200, "/portal/audit-log?actor=portal").says("Secret rotated").lacks("Endpoint created")
	stranger.get(200, "/portal/audit-log?tenant=acme").says("No changes yet").lacks(id)
	operator.get(200, "/operator/open?tenant=acme")
	operator.post(200, "/portal/endpoints/"+id+"/disable")
	operator.get(200, "/operator/audit-log?tenant=acme").says("Endpoint updated " + id + " acme is_active Operator")

	const erasures = "/operator/tenants/erasures"
	stranger.post(200, erasures, "tenant", "acme", "confirm", "acme").says("Sign in")
	stranger.get(200, "/operator/audit-log").says("Sign in").lacks(id)
	operator.post(400, erasures, "tenant", "acme", "confirm", "acne").says("nothing was erased")
	acme.get(200, "/portal/endpoints/"+id)
	operator.post(200, erasures, "tenant", "acme", "confirm", "acme").says("its data is being erased")
	acme.get(401, "/portal/audit-log").says("Your session has ended")
	stranger.get(200, "/portal")
	testenv.Eventually(t, "the page shows the end", func() bool { return strings.Contains(operator.get(200, erasures).text(), "acme Erased") })
	operator.get(200, "/operator/audit-log").says("Tenant erased acme").lacks(id)
}
