package sources

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// Mapping is a mapping given by flags, a file, or both.
type Mapping struct {
	Tenant string `env:"-" placeholder:"CEL" help:"The event's tenant, such as value.account_id. Every expression can use value, key, headers and topic."`
	Type   string `env:"-" placeholder:"CEL" help:"The event's type. A fixed text goes in quotes: \"'order.paid'\"."`
	Data   string `env:"-" placeholder:"CEL" help:"What receivers get, such as value.order."`
	When   string `env:"-" placeholder:"CEL" help:"Skip the records for which this is false."`
	ID     string `env:"-" placeholder:"CEL" help:"The event's ID, by which repeats are dropped. By default it comes from the record's position."`
	Key    string `env:"-" placeholder:"CEL" help:"The event's key. By default the record's key."`
	Time   string `env:"-" placeholder:"CEL" help:"The event's time. By default the record's timestamp."`
	Format string `env:"-" help:"auto (the default), json, avro or protobuf."`
	File   string `env:"-" short:"f" help:"A JSON file with the mapping, or - for standard input. Flags override its fields."`
}

func (m Mapping) spec() (s source.Spec, err error) {
	if m.File != "" {
		if s, err = readSpec(m.File); err != nil {
			return s, fmt.Errorf("--file %s: %w", m.File, err)
		}
	}
	return source.Spec{
		When: cmp.Or(m.When, s.When), Tenant: cmp.Or(m.Tenant, s.Tenant), Type: cmp.Or(m.Type, s.Type), Data: cmp.Or(m.Data, s.Data),
		ID: cmp.Or(m.ID, s.ID), Key: cmp.Or(m.Key, s.Key), Time: cmp.Or(m.Time, s.Time), Format: cmp.Or(source.Format(m.Format), s.Format),
	}, nil
}

// readSpec also takes a source as --json prints it.
func readSpec(path string) (source.Spec, error) {
	text, err := apiclient.ReadJSON(path)
	if err != nil {
		return source.Spec{}, err
	}
	var file struct {
		stored
		CreatedAt string `json:"created_at"`
		UpdatedAt string `json:"updated_at"`
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&file); err != nil {
		return source.Spec{}, fmt.Errorf("a mapping is an object whose members tenant, type, data, when, id, key, time and format are strings: %w", err)
	}
	return file.Spec, nil
}
