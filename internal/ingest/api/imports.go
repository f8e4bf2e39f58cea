package api

import (
	"context"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type endpointImport struct {
	Body struct {
		NewEndpoint
		ID      string `json:"id,omitempty" doc:"What your file calls the endpoint. It is needed only to tell apart endpoints that have the same URL."`
		Profile string `json:"profile,omitempty" doc:"The tenant's if absent. Only the admin key may choose another."`
	}
	SkipPing bool `query:"skip_ping" doc:"Send the receiver nothing, and leave verified_at null. Only the admin key may."`
	DryRun   bool `query:"dry_run" doc:"Make every check but the ping, and save nothing."`
}

type importedEndpoint struct {
	Result   manage.ImportResult `json:"result" enum:"created,exists,valid" doc:"valid is the result of a dry run that would have created the endpoint."`
	Endpoint *Endpoint           `json:"endpoint,omitempty" doc:"Absent if the result is valid."`
	Secret   string              `json:"secret,omitempty" doc:"Set if the secret was generated. Shown only in this response, so store it now."`
}

func (a *api) importEndpoint(ctx context.Context, c call, in *endpointImport) (_ *reply[importedEndpoint], err error) {
	row := manage.Row{ID: in.Body.ID, Secret: in.Body.Secret, Profile: in.Body.Profile}
	if row.EndpointFields, err = in.Body.fields(&in.Body.URL); err != nil {
		return nil, err
	}
	done, err := a.service.ImportEndpoint(ctx, c.tenant, row, manage.ImportOptions{Admin: c.caller.Admin, SkipPing: in.SkipPing, DryRun: in.DryRun})
	shown := importedEndpoint{Result: done.Result, Secret: done.Secret}
	if done.Endpoint != nil {
		shown.Endpoint = new(showEndpoint(done.Endpoint))
	}
	return &reply[importedEndpoint]{shown}, err
}
