package portal

import (
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal/pass"
)

// area is a part of the site with a session of its own.
type area struct {
	home, cookie string
	// door is the page for those who are not let in.
	door                string
	linkUse, sessionUse pass.Use
}

var (
	tenantArea   = area{"/portal", "hookflume_portal", "/portal/closed", pass.TenantLink, pass.TenantSession}
	operatorArea = area{"/operator", "hookflume_operator", "/operator/sign-in", pass.OperatorLink, pass.OperatorSession}
)

func (a area) link(signer pass.Signer, grant pass.Pass, expires time.Time) string {
	return a.home + "/enter?token=" + signer.Sign(a.linkUse, grant, expires)
}

// enterByLink always redirects, so that the token leaves the address bar and the browser's history.
func (p *Portal) enterByLink(v *visit) error {
	grant, err := p.signer.Check(v.area.linkUse, v.field("token"), time.Now())
	switch {
	case errors.Is(err, pass.ErrExpired):
		return v.redirect(v.area.door + "?why=expired")
	case err != nil:
		return v.redirect(v.area.door + "?why=invalid")
	}
	p.startSession(v, v.area, grant)
	return v.redirect(v.area.home)
}

func (p *Portal) startSession(v *visit, a area, grant pass.Pass) {
	life := p.settings.PortalSessionTTL
	if a == operatorArea {
		life = p.settings.OperatorSessionTTL
	}
	v.setCookie(a, a.cookie, p.signer.Sign(a.sessionUse, grant, time.Now().Add(life)), life)
}

// signedIn lets through a visit with a session, and unless it only reads, with that session's form token.
func (p *Portal) signedIn(page handler) handler {
	return func(v *visit) (err error) {
		session := v.cookie(v.area.cookie)
		if v.Pass, err = p.signer.Check(v.area.sessionUse, session, time.Now()); err != nil {
			return v.redirect(v.area.door)
		}
		v.FormToken, v.Name = p.signer.FormToken(session), cmp.Or(v.Tenant, "Operator")
		if v.r.Method == http.MethodPost && !hmac.Equal([]byte(v.r.PostForm.Get("form_token")), []byte(v.FormToken)) {
			return manage.Forbidden("this form is from an earlier session, so nothing was done; reload its page and try again")
		}
		if v.Operator() || v.ByOperator {
			v.actAs(manage.Operator)
		}
		return page(v)
	}
}

func (p *Portal) asTenant(scope manage.Scope, page handler) handler {
	return p.signedIn(func(v *visit) error {
		granted := manage.ScopeManage
		if v.ReadOnly {
			granted = manage.ScopeRead
		}
		visitor := p.Service.Visitor(v.Tenant, v.Generation, granted)
		if !visitor.Has(scope) {
			return manage.Forbidden("your portal link is read-only, so you cannot make changes")
		}
		if err := visitor.Admit(scope); err != nil {
			return err
		}
		if generation, err := p.Service.Generation(v.ctx(), v.Tenant); err != nil {
			return err
		} else if generation != v.Generation {
			return v.redirect(v.area.door)
		}
		if !v.ByOperator {
			v.actAs(visitor)
		}
		ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
		defer cancel()
		if t, err := p.Service.Tenant(ctx, v.Tenant); err == nil { // a tenant need not be registered
			v.Name = cmp.Or(t.Name, v.Tenant)
		}
		v.Flash = p.takeFlash(v)
		return page(v)
	})
}

// actAs names the actor of the visit's changes.
func (v *visit) actAs(caller *manage.Caller) { v.r = v.r.WithContext(caller.Acting(v.ctx())) }

// signOut ends the operator's visit to a tenant along with the operator's own session.
func (p *Portal) signOut(v *visit) error {
	v.setCookie(tenantArea, tenantArea.cookie, "", 0)
	v.setCookie(v.area, v.area.cookie, "", 0)
	return v.redirect(v.area.door + "?why=left")
}

func (p *Portal) closed(v *visit) error {
	const remedy = " Go back to the application that sent you here, and open the webhook portal again."
	status, m := http.StatusUnauthorized, message{"Your session has ended", "Portal sessions start from a link and last for a limited time." + remedy}
	if v.Framed {
		m.Text = "Reload this page to start a new session. If that does not help, your browser may be blocking all cookies in frames."
	}
	switch v.field("why") {
	case "expired":
		m = message{"This link has expired", "A link into the portal works only for a short time." + remedy}
	case "invalid":
		m = message{"This link is not valid", "It may have been cut short when it was copied." + remedy}
	case "left":
		status, m = http.StatusOK, message{"You have signed out", "You can close this tab."}
	}
	return p.render(v, status, "message", m)
}
