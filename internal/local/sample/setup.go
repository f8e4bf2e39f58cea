package sample

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

// SetUp adds whatever is missing of the catalogue, the tenants and their endpoints. Of what an earlier run added, it
// changes only the URLs, and only if the receivers have moved.
func (t *Traffic) SetUp(ctx context.Context, admin apiclient.Client, brokers kafka.Settings) error {
	isNew, err := addEventTypes(ctx, admin)
	if err == nil && isNew {
		err = publishUnusable(ctx, brokers)
	}
	for i := 0; err == nil && i < len(tenants); i++ {
		err = t.setUpTenant(ctx, admin.For(tenants[i].id), tenants[i])
	}
	if err != nil {
		return fmt.Errorf("set up the sample traffic: %w", err)
	}
	return nil
}

func addEventTypes(ctx context.Context, admin apiclient.Client) (added bool, err error) {
	type entry struct {
		Name        string `json:"name,omitempty"`
		Description string `json:"description"`
		Default     bool   `json:"default"`
	}
	var known []entry
	if err := admin.Call(ctx, http.MethodGet, "/event-types?limit=100", nil, &known); err != nil {
		return false, err
	}
	for _, kind := range eventTypes {
		if slices.ContainsFunc(known, func(e entry) bool { return e.Name == kind.name }) {
			continue
		}
		added = true
		body := entry{Description: kind.description, Default: strings.HasPrefix(kind.name, "order.")}
		if err := admin.Call(ctx, http.MethodPut, "/event-types/"+kind.name, body, nil); err != nil {
			return false, err
		}
	}
	return added, nil
}

func publishUnusable(ctx context.Context, brokers kafka.Settings) error {
	client, err := kafka.NewClient(brokers)
	if err != nil {
		return err
	}
	defer client.Close()
	var records []*kgo.Record
	for _, value := range unusable {
		records = append(records, &kgo.Record{Topic: brokers.Topics().Events(), Value: []byte(value)})
	}
	return client.ProduceSync(ctx, records...).FirstErr()
}

func (t *Traffic) setUpTenant(ctx context.Context, api apiclient.Client, who tenant) error {
	err := api.Call(ctx, http.MethodGet, "/tenants/"+who.id, nil, nil)
	if refusal, ok := errors.AsType[*apiclient.Error](err); ok && refusal.Status == http.StatusNotFound {
		err = api.Call(ctx, http.MethodPut, "/tenants/"+who.id, map[string]string{"name": who.name, "profile": who.profile}, nil)
	}
	if err != nil {
		return err
	}
	var existing []apiclient.Endpoint
	if err := api.Call(ctx, http.MethodGet, "/webhooks?limit=100", nil, &existing); err != nil {
		return err
	}
	for _, e := range who.endpoints {
		url := "http://" + t.Address + who.path(e)
		i := slices.IndexFunc(existing, func(old apiclient.Endpoint) bool {
			return strings.HasPrefix(old.URL, "http://127.0.0.1:") && strings.HasSuffix(old.URL, who.path(e))
		})
		switch {
		case i < 0:
			_, err = api.CreateEndpoint(ctx, apiclient.NewEndpoint{URL: url, Description: e.description, Events: e.events})
		case existing[i].URL != url:
			err = api.Call(ctx, http.MethodPatch, "/webhooks/"+existing[i].ID, apiclient.NewEndpoint{URL: url}, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
