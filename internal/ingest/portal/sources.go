package portal

import (
	"context"
	"net/http"
	"net/url"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	sourcesPath      = "/operator/sources"
	previewedRecords = 5
	// maxSuggestions bounds the topics that the form offers.
	maxSuggestions = 1000
)

// sourceForm holds the inputs as they were typed.
type sourceForm struct {
	Topic   string
	Spec    source.Spec
	Editing bool
	// Topics are offered for a new source.
	Topics []string
	// Previewed tells a topic with no records from one that was not read.
	Previewed bool
	Records   []manage.Previewed
	// Errors is keyed by the API's name for the field, or by "" for the form as a whole.
	Errors map[string]string
}

type expressionInput struct {
	Name, Label, Value, Example, Help, Error string
	Optional                                 bool
}

// Expressions are the form's inputs that take CEL.
func (f *sourceForm) Expressions() []expressionInput {
	inputs := []expressionInput{
		{Name: "tenant", Label: "Tenant", Value: f.Spec.Tenant, Example: "value.account_id", Help: "Whose endpoints get the event."},
		{Name: "type", Label: "Event type", Value: f.Spec.Type, Example: "'order.' + value.kind", Help: "A fixed text goes in quotes."},
		{Name: "data", Label: "Data", Value: f.Spec.Data, Example: "value.order", Help: "All that receivers see of the record."},
		{Name: "when", Label: "Only when", Value: f.Spec.When, Help: "Other records are skipped.", Optional: true},
		{Name: "id", Label: "Event ID", Value: f.Spec.ID, Help: "Repeats are dropped. By default the record's position.", Optional: true},
		{Name: "key", Label: "Key", Value: f.Spec.Key, Help: "By default the record's key.", Optional: true},
		{Name: "time", Label: "Time", Value: f.Spec.Time, Help: "By default the record's timestamp.", Optional: true},
	}
	for i := range inputs {
		inputs[i].Error = f.Errors[inputs[i].Name]
	}
	return inputs
}

// Formats are the choices of that input.
func (*sourceForm) Formats() []source.Format {
	return []source.Format{source.Auto, source.JSON, source.Avro, source.Protobuf}
}

func (p *Portal) listSources(v *visit) error {
	v.Flash = p.takeFlash(v)
	page, err := p.Service.Sources(v.ctx(), manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render(v, http.StatusOK, "sources", page)
}

// showSource is the form for the topic in the query, or for a new source.
func (p *Portal) showSource(v *visit) error {
	v.Flash = p.takeFlash(v)
	f := &sourceForm{Topic: v.field("topic")}
	if f.Topic == "" {
		return p.showSourceForm(v, f, nil)
	}
	stored, err := p.Service.Source(v.ctx(), f.Topic)
	if err != nil {
		return err
	}
	f.Spec, f.Editing = stored.Spec, true
	ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
	defer cancel()
	if err := p.previewSource(ctx, f); err != nil {
		f.Errors = map[string]string{"": "There is no preview. " + explain(err)}
	}
	return p.showSourceForm(v, f, nil)
}

// submitSource saves only if that button was pressed, so that Enter in the topic previews.
func (p *Portal) submitSource(v *visit) error {
	f := &sourceForm{Topic: v.field("topic"), Editing: v.field("editing") != "", Spec: source.Spec{
		When: v.field("when"), Tenant: v.field("tenant"), Type: v.field("type"), Data: v.field("data"),
		ID: v.field("id"), Key: v.field("key"), Time: v.field("time"), Format: source.Format(v.field("format")),
	}}
	if v.field("action") != "save" {
		return p.showSourceForm(v, f, p.previewSource(v.ctx(), f))
	}
	saved, err := p.Service.PutSource(v.ctx(), f.Topic, f.Spec)
	if err != nil {
		return p.showSourceForm(v, f, err)
	}
	result := flash{Text: "The source was added. Records written from now on become events."}
	if saved.UpdatedAt.After(saved.CreatedAt) {
		result.Text = "The mapping was replaced. It applies to every record not yet read."
	}
	return p.redirectWith(v, sourcesPath+"/mapping?"+url.Values{"topic": {f.Topic}}.Encode(), result)
}

func (p *Portal) previewSource(ctx context.Context, f *sourceForm) (err error) {
	f.Records, err = p.Service.PreviewSource(ctx, f.Topic, f.Spec, previewedRecords)
	f.Previewed = err == nil
	return err
}

func (p *Portal) showSourceForm(v *visit, f *sourceForm, refusal error) error {
	status := http.StatusOK
	if refusal != nil {
		e := manage.AsError(refusal)
		status, f.Errors = e.Status, map[string]string{e.Field: explain(e)}
	}
	if !f.Editing {
		ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
		defer cancel()
		topics, _ := p.Service.Topics(ctx) // the form works without suggestions
		f.Topics = topics[:min(len(topics), maxSuggestions)]
	}
	return p.render(v, status, "source", f)
}

func (p *Portal) deleteSource(v *visit) error {
	if err := p.Service.DeleteSource(v.ctx(), v.field("topic")); err != nil {
		return err
	}
	return p.redirectWith(v, sourcesPath, flash{Text: "The source was deleted. Its topic is no longer read."})
}
