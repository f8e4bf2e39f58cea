package portal

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	// maxChoices is how many endpoints the filter offers.
	maxChoices = 100
	// inputTimeLayout is that of a datetime-local input. The page says that it is UTC.
	inputTimeLayout = "2006-01-02T15:04"
)

func deliveryPath(id uuid.UUID) string { return "/portal/deliveries/" + id.String() }

type deliveryTable struct {
	Deliveries []history.Delivery
	// Endpoints is nil if all the deliveries are to one. It lacks those that were deleted.
	Endpoints map[uuid.UUID]*manage.Endpoint
	// ShowEndpoints adds the column.
	ShowEndpoints bool
	// AcrossTenants is for the operator.
	AcrossTenants bool
}

// deliveryFilter holds the inputs as they were typed.
type deliveryFilter struct {
	Endpoint, Status, EventType, EventID, Since, Until string
}

// Any reports whether the filter leaves anything out.
func (f deliveryFilter) Any() bool { return f != deliveryFilter{} }

func (f deliveryFilter) query(v *visit) (history.DeliveryQuery, error) {
	q := history.DeliveryQuery{
		Tenant: v.Tenant, Status: history.Status(f.Status), EventType: f.EventType, EventID: f.EventID, Cursor: v.Cursor(), Limit: pageSize,
	}
	if f.Endpoint != "" {
		q.EndpointID = parseID(f.Endpoint)
	}
	return q, cmp.Or(parseInputTime(&q.Since, "since", f.Since), parseInputTime(&q.Until, "until", f.Until))
}

func parseInputTime(t *time.Time, field, input string) (err error) {
	if input == "" {
		return nil
	}
	if *t, err = time.Parse(inputTimeLayout, input); err != nil {
		return manage.Invalid(field, "a time must have the form 2026-01-05T10:00")
	}
	return nil
}

type deliveryList struct {
	deliveryTable
	Next      string
	Filter    deliveryFilter
	Choices   []*manage.Endpoint
	Catalogue []manage.EventType
	Statuses  []history.Status
	Problem   string
}

func (p *Portal) listDeliveries(v *visit) error {
	page := deliveryList{
		Filter: deliveryFilter{
			v.field("endpoint"), v.field("status"), v.field("event_type"), v.field("event_id"), v.field("since"), v.field("until"),
		},
		Statuses: []history.Status{history.Delivered, history.Pending, history.InFlight, history.Exhausted},
	}
	choices, err := p.Service.Endpoints(v.ctx(), v.Tenant, manage.PageRequest{Limit: maxChoices})
	if err != nil {
		return err
	}
	page.Choices = choices.Items
	if page.Catalogue, err = p.Service.Subscribable(v.ctx(), v.Tenant); err != nil {
		return err
	}
	if err := p.findDeliveries(v, &page); err != nil {
		page.Problem = explain(err)
		return p.render(v, manage.AsError(err).Status, "deliveries", page)
	}
	return p.render(v, http.StatusOK, "deliveries", page)
}

func (p *Portal) findDeliveries(v *visit, page *deliveryList) error {
	q, err := page.Filter.query(v)
	if err != nil {
		return err
	}
	if q.EndpointID != uuid.Nil && !slices.ContainsFunc(page.Choices, func(e *manage.Endpoint) bool { return e.ID == q.EndpointID }) {
		chosen, err := p.Service.Endpoint(v.ctx(), v.Tenant, q.EndpointID)
		if err != nil {
			return err
		}
		page.Choices = append(page.Choices, chosen)
	}
	found, err := p.Service.Deliveries(v.ctx(), q)
	if err != nil {
		return err
	}
	page.Next = found.Next
	page.deliveryTable, err = p.withEndpoints(v, found.Items)
	return err
}

func (p *Portal) withEndpoints(v *visit, deliveries []history.Delivery) (deliveryTable, error) {
	ids := make([]uuid.UUID, len(deliveries))
	for i, d := range deliveries {
		ids[i] = d.EndpointID
	}
	endpoints, err := p.Service.EndpointsByID(v.ctx(), ids)
	return deliveryTable{Deliveries: deliveries, Endpoints: endpoints, ShowEndpoints: true}, err
}

type deliveryPage struct {
	history.Delivery
	// Event is nil once it has passed retention, and Endpoint once it is deleted.
	Event    *record.Event
	Endpoint *manage.Endpoint
	Attempts []history.Attempt
	Next     string
}

// resent reports whether the attempt at this index is the first of a redelivery.
func resent(newestFirst []history.Attempt, i int) bool {
	return i+1 < len(newestFirst) && newestFirst[i].Ladder != newestFirst[i+1].Ladder
}

func (p *Portal) showDelivery(v *visit) (err error) {
	var page deliveryPage
	if page.Delivery, page.Event, err = p.Service.Delivery(v.ctx(), v.Tenant, v.id()); err != nil {
		return err
	}
	attempts, err := p.Service.Attempts(v.ctx(), v.Tenant, v.id(), manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	page.Attempts, page.Next = attempts.Items, attempts.Next
	page.Endpoint, err = p.Service.Endpoint(v.ctx(), v.Tenant, page.EndpointID)
	if err != nil && manage.AsError(err).Code != manage.CodeNotFound {
		return err
	}
	return p.render(v, http.StatusOK, "delivery", page)
}
