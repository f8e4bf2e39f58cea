package eventschema

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

func describeCompileError(err error) error {
	if load, ok := errors.AsType[*jsonschema.LoadURLError](err); ok {
		return fmt.Errorf("the schema refers to %s, and remote or file references are never fetched; copy it under $defs",
			oneLine(strings.TrimPrefix(load.URL, "hookflume:///")))
	}
	if meta, ok := errors.AsType[*jsonschema.SchemaValidationError](err); ok {
		if invalid, ok := errors.AsType[*jsonschema.ValidationError](meta.Err); ok {
			return fmt.Errorf("the schema is not valid %s", describeFaults("#", invalid))
		}
	}
	return fmt.Errorf("the schema is not valid: %s", oneLine(strings.ReplaceAll(err.Error(), location, "")))
}

// describeFaults words the first fault by path, so that the same data always gets the same message.
// The path is a JSON Pointer that starts at root.
func describeFaults(root string, err *jsonschema.ValidationError) string {
	faults := leaves(nil, err)
	first := slices.MinFunc(faults, func(a, b *jsonschema.ValidationError) int {
		return slices.Compare(a.InstanceLocation, b.InstanceLocation)
	})
	escaper := strings.NewReplacer("~", "~0", "/", "~1")
	path := []string{root}
	for _, step := range first.InstanceLocation {
		path = append(path, escaper.Replace(step))
	}
	cause := first.ErrorKind.LocalizedString(message.NewPrinter(language.English))
	text := fmt.Sprintf("at %s: %s", oneLine(strings.Join(path, "/")), oneLine(cause))
	if len(faults) > 1 {
		text += fmt.Sprintf(" (and %d more)", len(faults)-1)
	}
	return text
}

// leaves collects the faults that have no deeper cause. It stops at "contains" and "propertyNames",
// whose causes are not faults of the places they name.
func leaves(found []*jsonschema.ValidationError, err *jsonschema.ValidationError) []*jsonschema.ValidationError {
	switch err.ErrorKind.(type) {
	case *kind.Contains, *kind.MinContains, *kind.PropertyNames:
		return append(found, err)
	}
	if len(err.Causes) == 0 {
		return append(found, err)
	}
	for _, cause := range err.Causes {
		found = leaves(found, cause)
	}
	return found
}

// oneLine bounds text that may quote a producer's data. It cuts the middle, since the verdict often comes last.
func oneLine(text string) string {
	const half = 100
	if len(text) > 2*half {
		text = text[:half] + "..." + text[len(text)-half:]
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, strings.ToValidUTF8(text, ""))
}
