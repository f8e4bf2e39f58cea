package portal

import (
	"net/http"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type erasuresPage struct {
	manage.Page[manage.Erasure]
	// Tenant and Error are the form's.
	Tenant, Error string
}

func (p *Portal) listErasures(v *visit) error {
	v.Flash = p.takeFlash(v)
	return p.showErasures(v, http.StatusOK, "")
}

func (p *Portal) showErasures(v *visit, status int, refusal string) error {
	page, err := p.Service.Erasures(v.ctx(), manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render(v, status, "erasures", erasuresPage{page, v.field("tenant"), refusal})
}

// eraseTenant wants the ID typed a second time, since nothing brings a tenant back.
func (p *Portal) eraseTenant(v *visit) error {
	tenant := v.field("tenant")
	if v.field("confirm") != tenant {
		return p.showErasures(v, http.StatusBadRequest, "The two IDs differ, so nothing was erased.")
	}
	if _, err := p.Service.EraseTenant(v.ctx(), tenant); err != nil {
		return p.showErasures(v, manage.AsError(err).Status, explain(err))
	}
	return p.redirectWith(v, "/operator/tenants/erasures", flash{Text: "The keys, sessions and endpoints of " + tenant + " have ended, and its data is being erased."})
}
