package portal

import (
	"context"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal/pass"
)

const (
	maxForm = 1 << 20
	// sideTimeout bounds a read that a page can do without, so that a server which hangs costs only its own panel.
	sideTimeout = 4 * time.Second
)

// visit is one request for a page. Its exported fields are what every template may use.
type visit struct {
	w      http.ResponseWriter
	r      *http.Request
	area   area
	secure bool

	Brand brand
	// Framed is set inside one of the operator's own pages.
	Framed bool

	pass.Pass
	// FormToken is set once the session has been checked.
	FormToken string
	// Name is who is signed in.
	Name  string
	Flash *flash
}

// handler answers a visit, or returns an error of package manage to be shown as a page.
type handler func(*visit) error

func (p *Portal) serve(a area, page handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", p.sites[a].contentSecurityPolicy())
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		v := &visit{w: w, r: r, area: a, Brand: p.sites[a].brand, Framed: p.sites[a].frames(r)}
		v.secure = strings.HasPrefix(p.PublicURL, "https:") || r.Header.Get("X-Forwarded-Proto") == "https"
		err := p.readForm(v)
		if err == nil {
			err = page(v)
		}
		if err != nil {
			p.showError(v, manage.AsError(err))
		}
	})
}

func (p *Portal) readForm(v *visit) error {
	if p.origins.Check(v.r) != nil {
		return manage.Forbidden("this request came from another site, so nothing was done")
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxForm)
	if v.r.ParseForm() != nil {
		return manage.Invalid("the request", "the request is malformed or larger than 1 MiB, so nothing was done")
	}
	return nil
}

// message is a page that only says something.
type message struct {
	Title, Text string
}

func (p *Portal) showError(v *visit, e *manage.Error) {
	if e.RetryAfter > 0 {
		v.w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(e.RetryAfter.Seconds()))))
	}
	m := message{"That did not work", explain(e)}
	switch e.Status {
	case http.StatusNotFound:
		m.Title = "Not found"
	case http.StatusForbidden:
		m.Title = "Not allowed"
	case http.StatusTooManyRequests:
		m = message{"Too many requests", "Wait a moment, then try again."}
	}
	if p.render(v, e.Status, "message", m) != nil {
		http.Error(v.w, m.Text, e.Status)
	}
}

func notFound(*visit) error { return manage.NotFound("page") }

// Operator reports whether the page is one of the operator's.
func (v *visit) Operator() bool { return v.area == operatorArea }

// Home is the path of the first page of the area.
func (v *visit) Home() string { return v.area.home }

// Section is the first part of the path below Home.
func (v *visit) Section() string {
	section, _, _ := strings.Cut(strings.Trim(strings.TrimPrefix(v.r.URL.Path, v.area.home), "/"), "/")
	return section
}

// At is the path of this page of a list at another cursor, or at its start.
func (v *visit) At(cursor string) string {
	query := v.r.URL.Query()
	if query.Del("cursor"); cursor != "" {
		query.Set("cursor", cursor)
	}
	return strings.TrimSuffix(v.r.URL.Path+"?"+query.Encode(), "?")
}

// Cursor is empty on the first page of a list.
func (v *visit) Cursor() string { return v.r.Form.Get("cursor") }

func (v *visit) ctx() context.Context { return v.r.Context() }

// field returns an input without the space around it.
func (v *visit) field(name string) string { return strings.TrimSpace(v.r.Form.Get(name)) }

// id takes a text that is no UUID as the ID of nothing.
func (v *visit) id() uuid.UUID { return parseID(v.r.PathValue("id")) }

func parseID(text string) uuid.UUID {
	if id, err := uuid.Parse(text); err == nil && id != uuid.Nil {
		return id
	}
	return uuid.Max
}

func (v *visit) redirect(path string) error {
	http.Redirect(v.w, v.r, path, http.StatusSeeOther)
	return nil
}

// setCookie removes the cookie if the value is empty. Lax, because a link is opened from another site.
func (v *visit) setCookie(a area, name, value string, life time.Duration) {
	cookie := &http.Cookie{
		Name: v.cookieName(name), Value: value, Path: a.home, MaxAge: int(life.Seconds()), HttpOnly: true, Secure: v.secure, SameSite: http.SameSiteLaxMode,
	}
	if v.Framed {
		// A browser that blocks third-party cookies keeps this kind, for use under the same parent site only.
		cookie.SameSite, cookie.Secure, cookie.Partitioned = http.SameSiteNoneMode, true, true
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(v.w, cookie)
}

func (v *visit) cookie(name string) string {
	if cookie, err := v.r.Cookie(v.cookieName(name)); err == nil {
		return cookie.Value
	}
	return ""
}
