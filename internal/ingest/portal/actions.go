package portal

import (
	"fmt"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

// onEndpoint does something to an endpoint, and returns to its page with the result.
func (p *Portal) onEndpoint(act func(*visit) (flash, error)) handler {
	return p.asTenant(manage.ScopeManage, func(v *visit) error {
		result, err := act(v)
		return p.report(v, endpointPath(v.id()), result, err)
	})
}

// report shows a failure on the page that the action came from, unless there is no such page.
func (p *Portal) report(v *visit, path string, result flash, err error) error {
	if err != nil {
		if manage.AsError(err).Code == manage.CodeNotFound {
			return err
		}
		result = flash{Failed: true, Text: explain(err)}
	}
	return p.redirectWith(v, path, result)
}

func (p *Portal) sendTest(v *visit) (flash, error) {
	result, err := p.Service.TestEndpoint(v.ctx(), v.Tenant, v.id(), manage.TestOptions{})
	if result.ErrorKind != "" {
		return flash{Failed: true, Text: fmt.Sprintf("The test failed after %s: %s.", duration(result.Duration), result.Error), Response: result.Body}, err
	}
	return flash{Text: fmt.Sprintf("The test was answered with %s in %s.", statusLine(result.StatusCode), duration(result.Duration))}, err
}

func (p *Portal) rotateSecret(v *visit) (flash, error) {
	grace, err := time.ParseDuration(v.field("grace"))
	if err != nil {
		return flash{}, manage.Invalid("grace", "choose how long the old secret stays in use")
	}
	rotation, err := p.Service.RotateSecret(v.ctx(), v.Tenant, v.id(), grace, nil)
	result := flash{Text: "The secret was rotated. The old one is no longer used.", Secret: rotation.Secret}
	if grace > 0 {
		result.Text = "The secret was rotated. The old one stays in use until " + stamp(rotation.GraceEndsAt) + ", so accept both until then."
	}
	return result, err
}

func (p *Portal) disable(v *visit) (flash, error) {
	_, err := p.Service.UpdateEndpoint(v.ctx(), v.Tenant, v.id(), manage.EndpointFields{Active: new(false)})
	return flash{Text: "The endpoint was disabled."}, err
}

func (p *Portal) enable(v *visit) (flash, error) {
	_, err := p.Service.UpdateEndpoint(v.ctx(), v.Tenant, v.id(), manage.EndpointFields{Active: new(true)})
	return flash{Text: "The endpoint was enabled. It gets new events from now on."}, err
}

func (p *Portal) enableAndRecover(v *visit) (flash, error) {
	// This fails only on a closed connection.
	_ = http.NewResponseController(v.w).SetWriteDeadline(time.Now().Add(manage.RecoveryTimeout + time.Minute))
	done, err := p.Service.EnableAndRecover(v.ctx(), v.Tenant, v.id())
	if err == nil {
		return flash{Text: "The endpoint is enabled. " + describeRecovery(done)}, nil
	}
	if e, readErr := p.Service.Endpoint(v.ctx(), v.Tenant, v.id()); readErr == nil && e.Active {
		return flash{Failed: true, Text: "The endpoint is enabled, but some of what it missed has not been recovered. " + explain(err) +
			" “Recover missed” on this page recovers the rest."}, nil
	}
	return flash{}, err
}

func describeRecovery(done manage.Recovered) string {
	said := "There was nothing to send again."
	if done.Queued > 0 {
		said = plural(done.Queued, "delivery was", "deliveries were") + " queued."
	}
	if done.Expired > 0 {
		said += " " + plural(done.Expired, "delivery is", "deliveries are") + " too old to send again."
	}
	return said
}

func (p *Portal) deleteEndpoint(v *visit) error {
	err := p.Service.DeleteEndpoint(v.ctx(), v.Tenant, v.id())
	return p.report(v, tenantArea.home, flash{Text: "The endpoint was deleted."}, err)
}

func (p *Portal) resend(v *visit) error {
	_, err := p.Service.Redeliver(v.ctx(), v.Tenant, parseID(v.field("endpoint")), v.id())
	return p.report(v, deliveryPath(v.id()), flash{Text: "The delivery was queued again. Its new attempts appear below."}, err)
}
