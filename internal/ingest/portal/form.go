package portal

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

// endpointForm holds the inputs as they were typed, so that a refusal loses none of them.
type endpointForm struct {
	// Editing is nil for a new endpoint.
	Editing   *manage.Endpoint
	Catalogue []manage.EventType

	URL, Description string
	AllEvents        bool
	// Events are the ticked entries of the catalogue, and Patterns is any others.
	Events   []string
	Patterns string

	Secret, Filter, Headers, RateLimit, MaxConcurrency string
	Ordered                                            bool
	receiverForm

	// Errors is keyed by the API's name for the field, or by "" for the form as a whole.
	Errors map[string]string
}

// Ticked reports whether an entry of the catalogue is chosen.
func (f *endpointForm) Ticked(name string) bool { return slices.Contains(f.Events, name) }

// Advanced reports whether any of the rarer settings is in use, and so must be in sight.
func (f *endpointForm) Advanced() bool {
	return f.Ordered || cmp.Or(f.Secret, f.Filter, f.Headers, f.RateLimit, f.MaxConcurrency, f.Errors["secret"]) != ""
}

func (p *Portal) newEndpoint(v *visit) error {
	catalogue, err := p.Service.Subscribable(v.ctx(), v.Tenant)
	if err != nil {
		return err
	}
	f := &endpointForm{Catalogue: catalogue, AllEvents: len(catalogue) == 0}
	for _, t := range catalogue {
		if t.Default {
			f.Events = append(f.Events, t.Name)
		}
	}
	return p.render(v, http.StatusOK, "form", f)
}

func (p *Portal) editEndpoint(v *visit) error {
	e, err := p.Service.Endpoint(v.ctx(), v.Tenant, v.id())
	if err != nil {
		return err
	}
	f := &endpointForm{
		Editing: e, URL: e.WholeURL, Description: e.Description, AllEvents: slices.Contains(e.Events, "*"), Events: e.Events,
		Filter: e.Filter, Ordered: e.Ordered, receiverForm: receiverFormOf(e),
	}
	if f.Catalogue, err = p.Service.Subscribable(v.ctx(), v.Tenant); err != nil {
		return err
	}
	f.Patterns = strings.Join(slices.DeleteFunc(slices.Clone(f.Events), func(entry string) bool {
		return entry == "*" || slices.ContainsFunc(f.Catalogue, func(t manage.EventType) bool { return t.Name == entry })
	}), " ")
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		f.Headers += name + ": " + e.Headers[name] + "\n"
	}
	if e.RateLimit > 0 {
		f.RateLimit = strconv.FormatFloat(e.RateLimit, 'f', -1, 64)
	}
	if e.MaxConcurrency > 0 {
		f.MaxConcurrency = strconv.Itoa(e.MaxConcurrency)
	}
	return p.render(v, http.StatusOK, "form", f)
}

func (p *Portal) createEndpoint(v *visit) error {
	f := readEndpointForm(v)
	if v.field("preview") != "" {
		return p.previewTransform(v, f)
	}
	fields, err := f.fields()
	if err != nil {
		return p.showFormAgain(v, f, err)
	}
	var ownSecret *string
	if f.Secret != "" {
		ownSecret = &f.Secret
	}
	e, secret, err := p.Service.CreateEndpoint(v.ctx(), v.Tenant, fields, ownSecret)
	if err != nil {
		return p.showFormAgain(v, f, err)
	}
	result := flash{Text: "The endpoint answered the ping, and was added."}
	if ownSecret == nil {
		result.Secret = secret
	}
	return p.redirectWith(v, endpointPath(e.ID), result)
}

func (p *Portal) updateEndpoint(v *visit) (err error) {
	f := readEndpointForm(v)
	if f.Editing, err = p.Service.Endpoint(v.ctx(), v.Tenant, v.id()); err != nil {
		return err
	}
	if v.field("preview") != "" {
		return p.previewTransform(v, f)
	}
	fields, err := f.fields()
	if err == nil {
		_, err = p.Service.UpdateEndpoint(v.ctx(), v.Tenant, v.id(), fields)
	}
	if err != nil {
		return p.showFormAgain(v, f, err)
	}
	return p.redirectWith(v, endpointPath(v.id()), flash{Text: "The changes were saved."})
}

// showFormAgain keeps what was typed, apart from secrets. The refusal may be nil.
func (p *Portal) showFormAgain(v *visit, f *endpointForm, refusal error) (err error) {
	if f.Catalogue, err = p.Service.Subscribable(v.ctx(), v.Tenant); err != nil {
		// With no boxes to tick, the choice is kept as text.
		f.Patterns = strings.Join(append(f.Events, f.Patterns), " ")
	}
	if refusal == nil {
		return p.render(v, http.StatusOK, "form", f)
	}
	e := manage.AsError(refusal)
	f.Errors = map[string]string{e.Field: explain(e)}
	return p.render(v, e.Status, "form", f)
}

func readEndpointForm(v *visit) *endpointForm {
	return &endpointForm{
		URL: v.field("url"), Description: v.field("description"),
		AllEvents: v.field("subscribe") == "all", Events: v.r.Form["events"], Patterns: v.field("patterns"),
		Secret: v.field("secret"), Filter: v.field("filter"), Headers: v.field("headers"),
		RateLimit: v.field("rate_limit"), MaxConcurrency: v.field("max_concurrency"), Ordered: v.field("ordered") != "",
		receiverForm: readReceiverForm(v),
	}
}

// fields only parses. What is allowed is for package manage to say.
func (f *endpointForm) fields() (manage.EndpointFields, error) {
	fields := manage.EndpointFields{URL: &f.URL, Description: &f.Description, Events: []string{"*"}, Filter: &f.Filter, Ordered: &f.Ordered}
	if !f.AllEvents {
		fields.Events = slices.Clone(f.Events)
		for entry := range strings.FieldsFuncSeq(f.Patterns, unicode.IsSpace) {
			fields.Events = append(fields.Events, strings.TrimSuffix(entry, ","))
		}
		if len(fields.Events) == 0 {
			return fields, manage.Invalid("events", "choose at least one event type")
		}
	}
	rateLimit, err := strconv.ParseFloat(cmp.Or(f.RateLimit, "0"), 64)
	if err != nil {
		return fields, manage.Invalid("rate_limit", "rate_limit must be a number, or empty for no limit")
	}
	concurrency, err := strconv.Atoi(cmp.Or(f.MaxConcurrency, "0"))
	if err != nil {
		return fields, manage.Invalid("max_concurrency", "max_concurrency must be a whole number, or empty for the default")
	}
	headers, err := parseHeaders(f.Headers)
	fields.RateLimit, fields.MaxConcurrency, fields.Headers = &rateLimit, &concurrency, &headers
	err = cmp.Or(err, f.parse(&fields))
	return fields, err
}

func parseHeaders(lines string) (map[string]string, error) {
	headers := map[string]string{}
	for i, line := range strings.Split(lines, "\n") {
		name, value, ok := strings.Cut(strings.TrimSpace(line), ":")
		_, repeated := headers[name]
		switch {
		case !ok && name == "":
		case !ok:
			return nil, manage.Invalid("headers", "line %d must have the form Name: value", i+1)
		case repeated:
			return nil, manage.Invalid("headers", "line %d repeats the name of an earlier header", i+1)
		default:
			headers[name] = strings.TrimSpace(value)
		}
	}
	return headers, nil
}
