package sheet

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// jsonStart tells JSON from a CSV file whose title is in brackets.
var jsonStart = regexp.MustCompile("^(\\{|//|/\\*|```json|\\[\\s*([\\[\\]{\"/]|$))")

// wrappers are the names under which an API's answer holds its list.
var wrappers = []string{"data", "endpoints", "webhooks", "items", "results", "records"}

// jsonFile is any series of endpoints, arrays of them, and objects that wrap such an array.
type jsonFile struct {
	*Reader
	decoder *json.Decoder
	// allowance is what the current row may still read.
	allowance *io.LimitedReader
	rows      int
	take      func(Row) error
}

func (r *Reader) readJSON(text io.Reader, take func(Row) error) error {
	f := &jsonFile{Reader: r, allowance: &io.LimitedReader{R: text, N: maxRow}, take: take}
	f.decoder = json.NewDecoder(f.allowance)
	for {
		token, err := f.decoder.Token()
		switch {
		case errors.Is(err, io.EOF) && f.allowance.N > 0:
			return nil
		case err != nil:
			return f.unreadable(err)
		case token == json.Delim('['):
			err = f.array()
		case token == json.Delim('{'):
			err = f.object(true)
		default:
			err = f.unreadable(errNoObject)
		}
		if err != nil {
			return err
		}
	}
}

var errNoObject = errors.New("an endpoint must be an object")

func (f *jsonFile) unreadable(err error) error {
	switch _, syntax := errors.AsType[*json.SyntaxError](err); {
	case f.allowance.N == 0:
		err = errLongRow
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("the JSON is cut short")
	case syntax:
		err = fmt.Errorf("this is not valid JSON, which has no comments, code fences, trailing commas, single quotes or NaN: %w", err)
	}
	return fmt.Errorf("row %d: %w", f.rows+1, err)
}

// array reads on from an opening bracket.
func (f *jsonFile) array() error {
	for {
		switch token, err := f.decoder.Token(); {
		case err != nil:
			return f.unreadable(err)
		case token == json.Delim(']'):
			return nil
		case token != json.Delim('{'):
			return f.unreadable(errNoObject)
		}
		if err := f.object(false); err != nil {
			return err
		}
	}
}

// object reads on from an opening brace.
func (f *jsonFile) object(mayWrap bool) error {
	type member struct {
		name  string
		value json.RawMessage
	}
	var members []member
	wraps := false
	for {
		token, err := f.decoder.Token()
		if err != nil {
			return f.unreadable(err)
		}
		name, ok := token.(string)
		if !ok {
			break
		}
		if mayWrap && slices.Contains(wrappers, simplify(name)) {
			if token, err = f.decoder.Token(); err == nil && token != json.Delim('[') {
				err = fmt.Errorf("%q must be an array of endpoints", name)
			}
			if err != nil {
				return f.unreadable(err)
			}
			if err := f.array(); err != nil {
				return err
			}
			wraps = true
			continue
		}
		members = append(members, member{name: name})
		if err := f.decoder.Decode(&members[len(members)-1].value); err != nil {
			return f.unreadable(err)
		}
	}
	f.allowance.N = maxRow
	row := Row{Number: f.rows + 1, Fields: Fields{}}
	for _, m := range members {
		if !wraps {
			f.member(&row, m.name, json.RawMessage(f.decode(string(m.value))))
		} else if m.name == "done" && string(m.value) == "false" {
			f.notice(`the file has a page that says "done": false; check that the pages after it are there too`)
		}
	}
	if wraps {
		return nil
	}
	f.rows++
	return f.take(row)
}

// member reads a string or a number as it would a cell, so that "true", "10" and "a, b" mean what they say.
func (f *jsonFile) member(row *Row, name string, value json.RawMessage) {
	c := f.column(name)
	var text string
	switch {
	case c == nil:
	case string(value) == "null":
		if name == "filterTypes" || name == "eventTypes" {
			row.putText(c, "*") // to Svix, no list means every type
		}
	case value[0] == '{' || value[0] == '[':
		row.put(c, value, nil)
	case json.Unmarshal(value, &text) != nil:
		row.putText(c, string(value))
	case c.field == "description":
		row.putText(c, text)
	default:
		row.putText(c, endpoint.Trim(text))
	}
}
