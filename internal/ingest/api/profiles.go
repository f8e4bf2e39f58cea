package api

import (
	"context"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

type namedProfile struct {
	Name string `json:"name"`
	profile.Spec
}

func profileReply(p *profile.Profile, err error) (*reply[namedProfile], error) {
	if err != nil {
		return nil, err
	}
	return &reply[namedProfile]{namedProfile{p.Name, p.Spec()}}, nil
}

func (a *api) registerProfiles() {
	admin := manage.ScopeAdmin
	register(a, route{id: "getProfile", pattern: "GET /profiles/{name}", summary: "Read a built-in or derived profile", scope: admin}, a.getProfile)
	register(a, route{id: "putProfile", pattern: "PUT /profiles/{name}", summary: "Derive a profile, or replace a derived one", scope: admin}, a.putProfile)
}

func (a *api) getProfile(ctx context.Context, _ call, in *ByName) (*reply[namedProfile], error) {
	return profileReply(a.service.Profile(ctx, in.Name))
}

func (a *api) putProfile(ctx context.Context, _ call, in *withName[profile.Spec]) (*reply[namedProfile], error) {
	return profileReply(a.service.PutProfile(ctx, in.Name, in.Body))
}
