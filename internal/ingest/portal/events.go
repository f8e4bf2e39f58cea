package portal

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/history"
)

// eventPath has the ID in its query, because a browser would rewrite an ID such as ".." in a path.
func eventPath(id string) string { return "/portal/events?" + url.Values{"id": {id}}.Encode() }

type eventList struct {
	manage.Page[history.EventSummary]
	// These are the inputs as they were typed. ID is set when no event has it.
	ID, Type, Since, Until string
	Problem                string
}

// Filtered reports whether the list leaves anything out.
func (l eventList) Filtered() bool { return l.Type+l.Since+l.Until != "" }

type eventPage struct {
	history.Lookup
	history.EventSummary
	// Endpoints lacks those that were deleted.
	Endpoints map[uuid.UUID]*manage.Endpoint
}

// events shows the event whose ID is given, and otherwise the list.
func (p *Portal) events(v *visit) error {
	if v.r.Form.Get("id") != "" {
		return p.showEvent(v)
	}
	page := eventList{Type: v.field("type"), Since: v.field("since"), Until: v.field("until")}
	q := history.EventQuery{Tenant: v.Tenant, Type: page.Type, Cursor: v.Cursor(), Limit: pageSize}
	err := cmp.Or(parseInputTime(&q.Since, "since", page.Since), parseInputTime(&q.Until, "until", page.Until))
	if err == nil {
		page.Page, err = p.Service.Events(v.ctx(), q)
	}
	if err != nil {
		page.Problem = explain(err)
		return p.render(v, manage.AsError(err).Status, "events", page)
	}
	return p.render(v, http.StatusOK, "events", page)
}

func (p *Portal) showEvent(v *visit) error {
	isUnknown := func(err error) bool { return err != nil && manage.AsError(err).Code == manage.CodeNotFound }
	id := v.r.Form.Get("id")
	found, err := p.Service.Lookup(v.ctx(), v.Tenant, id)
	// An ID may have a space at its end, but it is more likely to have been pasted with one.
	if isUnknown(err) && id != v.field("id") {
		found, err = p.Service.Lookup(v.ctx(), v.Tenant, v.field("id"))
	}
	if isUnknown(err) {
		return p.render(v, http.StatusNotFound, "events", eventList{ID: id})
	}
	if err != nil {
		return err
	}
	ids := make([]uuid.UUID, len(found.Deliveries))
	for i, d := range found.Deliveries {
		ids[i] = d.EndpointID
	}
	endpoints, err := p.Service.EndpointsByID(v.ctx(), ids)
	if err != nil {
		return err
	}
	return p.render(v, http.StatusOK, "event", eventPage{found, history.Summarize(found.Event), endpoints})
}
