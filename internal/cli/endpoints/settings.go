package endpoints

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/hookflume/hookflume/internal/cli/endpoints/sheet"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Settings are an endpoint's, given by flags, a file, or both. A flag that is nil was left out.
type Settings struct {
	Description    *string  `env:"-" help:"Up to 500 characters."`
	Events         []string `env:"-" placeholder:"TYPE" help:"Event types, prefixes such as upload.*, or *."`
	Header         []string `env:"-" sep:"none" placeholder:"'NAME: VALUE'" help:"A header for every request. Repeat it for more. Together they replace the earlier ones."`
	Filter         *string  `env:"-" placeholder:"CEL" help:"An expression that an event must satisfy."`
	Transform      *string  `env:"-" placeholder:"CEL" help:"An expression whose value is the whole body."`
	RateLimit      *string  `env:"-" placeholder:"N" help:"The most requests a second."`
	MaxConcurrency *string  `env:"-" placeholder:"N" help:"The most requests open at once."`
	Ordered        *bool    `env:"-" negatable:"" help:"Send one delivery at a time, in order."`
	Active         *bool    `env:"-" negatable:"" help:"Enable or disable it. Disabling ends its unfinished deliveries."`
	File           string   `env:"-" short:"f" help:"A JSON file with any of the API's fields, such as auth, tls and batch, or - for standard input. Flags override it."`

	secret *string
}

func (s Settings) fields(receiver *string) (sheet.Fields, error) {
	fields := sheet.Fields{}
	if s.File != "" {
		if err := readObject(s.File, fields); err != nil {
			return nil, fmt.Errorf("--file %s: %w", s.File, err)
		}
	}
	for name, text := range map[string]*string{
		"url": receiver, "secret": s.secret, "description": s.Description, "events": joined(s.Events), "headers": joined(s.Header),
		"filter": s.Filter, "transform": s.Transform, "rate_limit": s.RateLimit, "max_concurrency": s.MaxConcurrency,
		"ordered": spelled(s.Ordered), "is_active": spelled(s.Active),
	} {
		if text == nil {
			continue
		}
		if err := fields.Set(name, *text); err != nil {
			return nil, err
		}
	}
	if len(fields) == 0 {
		return nil, errors.New("give a URL or a setting; --help lists them")
	}
	return fields, nil
}

func joined(values []string) *string {
	if values == nil {
		return nil
	}
	return new(strings.Join(values, "\n"))
}

func spelled(value *bool) *string {
	if value == nil {
		return nil
	}
	return new(strconv.FormatBool(*value))
}

func readObject(path string, into sheet.Fields) error {
	text, err := apiclient.ReadJSON(path)
	if err == nil && (text[0] != '{' || json.Unmarshal(text, &into) != nil) {
		err = errors.New("it must be a JSON object")
	}
	return err
}
