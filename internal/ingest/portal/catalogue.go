package portal

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

const typesPerPage = 25

type cataloguePage struct {
	Query, Next string
	Types       []describedType
}

type describedType struct {
	manage.EventType
	Schema   []byte
	Examples []json.RawMessage
}

// listEventTypes pages by name, so its cursor is the first name on the page.
func (p *Portal) listEventTypes(v *visit) error {
	all, err := p.Service.Subscribable(v.ctx(), v.Tenant)
	if err != nil {
		return err
	}
	slices.SortFunc(all, func(a, b manage.EventType) int { return strings.Compare(a.Name, b.Name) })
	page := cataloguePage{Query: v.field("q")}
	for _, t := range all {
		if t.Name < v.Cursor() || !strings.Contains(strings.ToLower(t.Name+" "+t.Description), strings.ToLower(page.Query)) {
			continue
		}
		if len(page.Types) == typesPerPage {
			page.Next = t.Name
			break
		}
		schema := []byte(p.Service.Schema(t.Name))
		page.Types = append(page.Types, describedType{t, schema, examples(schema)})
	}
	return p.render(v, http.StatusOK, "event-types", page)
}

// examples returns those of JSON Schema's keyword examples, or of OpenAPI's example.
func examples(schema []byte) []json.RawMessage {
	var keywords struct {
		Examples []json.RawMessage
		Example  json.RawMessage
	}
	_ = json.Unmarshal(schema, &keywords) // a schema need not be an object, and then has none
	if keywords.Example != nil {
		return append(keywords.Examples, keywords.Example)
	}
	return keywords.Examples
}
