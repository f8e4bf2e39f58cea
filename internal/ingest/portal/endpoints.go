package portal

import (
	"context"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	pageSize         = 25
	recentDeliveries = 8
)

func endpointPath(id uuid.UUID) string { return "/portal/endpoints/" + id.String() }

type endpointRow struct {
	*manage.Endpoint
	Activity activity
}

type endpointList struct {
	Endpoints []endpointRow
	Next      string
	NoHistory bool
}

func (p *Portal) listEndpoints(v *visit) error {
	found, err := p.Service.Endpoints(v.ctx(), v.Tenant, manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
	defer cancel()
	hours, err := p.Service.EndpointHours(ctx, v.Tenant, time.Now())
	page := endpointList{Next: found.Next, NoHistory: err != nil}
	for _, e := range found.Items {
		page.Endpoints = append(page.Endpoints, endpointRow{e, hourlyActivity(hours[e.ID])})
	}
	return p.render(v, http.StatusOK, "endpoints", page)
}

type endpointPage struct {
	endpointRow
	// Rules is the endpoint's profile.
	Rules     *profile.Profile
	Recent    deliveryTable
	NoHistory bool
}

func (p *Portal) showEndpoint(v *visit) error {
	e, err := p.Service.Endpoint(v.ctx(), v.Tenant, v.id())
	if err != nil {
		return err
	}
	page := endpointPage{endpointRow: endpointRow{Endpoint: e}}
	if page.Rules, err = p.Service.Profile(v.ctx(), e.Profile); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
	defer cancel()
	var recent manage.Page[history.Delivery]
	hours, err := p.Service.EndpointHours(ctx, v.Tenant, time.Now())
	if err == nil {
		recent, err = p.Service.Deliveries(ctx, history.DeliveryQuery{Tenant: v.Tenant, EndpointID: e.ID, Limit: recentDeliveries})
	}
	page.Activity, page.Recent.Deliveries, page.NoHistory = hourlyActivity(hours[e.ID]), recent.Items, err != nil
	return p.render(v, http.StatusOK, "endpoint", page)
}
