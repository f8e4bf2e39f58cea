package portal

import (
	"cmp"
	"strconv"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// receiverForm is the part of an endpoint's form for its login, its certificates and its body. The secrets are not
// exported, so that no template can put them back on a page.
type receiverForm struct {
	AuthType, AuthName, TokenURL, Scopes, Audience string
	CA, ClientCert                                 string
	authSecret, clientKey                          string

	Transform, BatchEvents, BatchWait string
	// Previewed is the event that the transform was tried on, and Preview what it made of it.
	Previewed *record.Event
	Preview   string
}

func receiverFormOf(e *manage.Endpoint) receiverForm {
	f := receiverForm{AuthType: e.Auth.Type, AuthName: e.Auth.Name, TokenURL: e.Auth.TokenURL, Scopes: e.Auth.Scopes, Audience: e.Auth.Audience, Transform: e.Transform}
	if e.TLS != nil {
		f.CA, f.ClientCert = e.TLS.CA, e.TLS.ClientCert
	}
	if e.Batch.MaxEvents > 0 {
		f.BatchEvents, f.BatchWait = strconv.Itoa(e.Batch.MaxEvents), e.Batch.MaxWait.String()
	}
	return f
}

func readReceiverForm(v *visit) receiverForm {
	return receiverForm{
		AuthType: v.field("auth_type"), AuthName: v.field("auth_name"), authSecret: v.r.Form.Get("auth_secret"),
		TokenURL: v.field("token_url"), Scopes: v.field("scopes"), Audience: v.field("audience"),
		CA: v.field("ca"), ClientCert: v.field("client_cert"), clientKey: v.field("client_key"),
		Transform: v.field("transform"), BatchEvents: v.field("batch_events"), BatchWait: v.field("batch_wait"),
	}
}

// parse drops what is left in the inputs of another type of login, since those are hidden.
func (f *receiverForm) parse(fields *manage.EndpointFields) (err error) {
	auth := endpoint.Auth{Type: f.AuthType, Name: f.AuthName, Secret: f.authSecret}
	switch f.AuthType {
	case "":
		auth = endpoint.Auth{}
	case endpoint.BearerAuth:
		auth.Name = ""
	case endpoint.OAuth2Auth:
		auth.TokenURL, auth.Scopes, auth.Audience = f.TokenURL, f.Scopes, f.Audience
	}
	fields.Auth, fields.TLS = &auth, &endpoint.TLS{CA: f.CA, ClientCert: f.ClientCert, ClientKey: f.clientKey}
	fields.Transform, fields.Batch = &f.Transform, &endpoint.Batch{}
	if f.BatchEvents == "" {
		return nil
	}
	if fields.Batch.MaxEvents, err = strconv.Atoi(f.BatchEvents); err != nil {
		return manage.Invalid("batch", "the number of events must be a whole number, or empty for no batches")
	}
	if fields.Batch.MaxWait, err = time.ParseDuration(cmp.Or(f.BatchWait, manage.DefaultBatch.MaxWait.String())); err != nil {
		return manage.Invalid("batch", "the wait must be a duration such as 1s or 250ms")
	}
	return nil
}

// previewTransform shows the form again, with what its transform makes of a recent event.
func (p *Portal) previewTransform(v *visit, f *endpointForm) error {
	var id uuid.UUID
	if f.Editing != nil {
		id = f.Editing.ID
	}
	e, body, err := p.Service.PreviewTransform(v.ctx(), v.Tenant, id, f.Transform)
	f.Previewed, f.Preview = e, string(body)
	return p.showFormAgain(v, f, err)
}
