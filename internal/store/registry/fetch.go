package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/hookflume/hookflume/internal/store/registry/avrojson"
	"github.com/hookflume/hookflume/internal/store/registry/protobufjson"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// maxReferences bounds the schemas that one may refer to, directly or not.
const maxReferences = 500

// schema is ready to decode with.
type schema struct {
	format source.Format
	// toJSON fails once the JSON has grown past most bytes.
	toJSON func(payload []byte, most int) ([]byte, error)
}

func (r *Registry) fetch(ctx context.Context, id source.SchemaID) (schema, error) {
	var root sr.SubjectSchema
	var err error
	if id.GUID != uuid.Nil {
		root, err = r.client.SchemaByGUID(ctx, id.GUID.String())
	} else {
		root.Schema, err = r.client.SchemaByID(ctx, int(id.Number))
	}
	if err := judge(root, err, "the schema with the ID "+id.String()); err != nil {
		return schema{}, err
	}
	if root.Type == sr.TypeJSON {
		return schema{source.JSON, func(payload []byte, _ int) ([]byte, error) { return payload, nil }}, nil
	}
	referred, err := r.references(ctx, root.References, map[string]bool{})
	if err != nil {
		return schema{}, err
	}
	compiled, err := compile(root.Schema, referred)
	if err != nil {
		return schema{}, fmt.Errorf("schema %s cannot be used: %.500w", id, err)
	}
	return compiled, nil
}

// reference is a schema under the name by which another refers to it.
type reference struct{ name, text string }

// references returns each schema after those that it refers to.
func (r *Registry) references(ctx context.Context, direct []sr.SchemaReference, seen map[string]bool) (all []reference, err error) {
	for _, ref := range direct {
		if seen[ref.Name] {
			continue
		}
		if seen[ref.Name] = true; len(seen) > maxReferences {
			return nil, fmt.Errorf("its schema refers to more than %d others", maxReferences)
		}
		// Records outlive the subjects that were deleted after they were written.
		found, err := r.client.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), ref.Subject, ref.Version)
		if err := judge(found, err, fmt.Sprintf("version %d of the subject %q, which its schema refers to", ref.Version, ref.Subject)); err != nil {
			return nil, err
		}
		indirect, err := r.references(ctx, found.References, seen)
		if err != nil {
			return nil, err
		}
		all = append(append(all, indirect...), reference{ref.Name, found.Schema.Schema})
	}
	return all, nil
}

// judge blames the record only when the registry says, in its own terms, that it has no such schema. A refused login,
// or the 404 of a wrong URL, is the operator's to fix, and must not turn a topic into dead letters meanwhile.
func judge(found sr.SubjectSchema, err error, sought string) error {
	answer, answered := errors.AsType[*sr.ResponseError](err)
	switch {
	case err == nil && found.Schema.Schema != "":
		return nil
	case err == nil:
		return fmt.Errorf("%w: its answer holds no schema; check --schema-registry-url", source.ErrWait)
	case !answered:
		return fmt.Errorf("%w: %w", source.ErrWait, err)
	case answer.StatusCode == http.StatusNotFound && answer.ErrorCode/100 == http.StatusNotFound:
		return errors.New("the schema registry does not know " + sought)
	case answer.StatusCode == http.StatusUnauthorized || answer.StatusCode == http.StatusForbidden:
		return fmt.Errorf("%w: it refused access with %d; check the --schema-registry-* settings", source.ErrWait, answer.StatusCode)
	default:
		return fmt.Errorf("%w: GET %s was answered with %d: %.200q", source.ErrWait, answer.URL, answer.StatusCode, answer.Error())
	}
}

func compile(root sr.Schema, referred []reference) (schema, error) {
	if root.Type == sr.TypeProtobuf {
		imports := map[string]string{}
		for _, ref := range referred {
			imports[ref.name] = ref.text
		}
		compiled, err := protobufjson.Compile(root.Schema, imports)
		return schema{source.Protobuf, compiled.ToJSON}, err
	}
	var texts []string
	for _, ref := range referred {
		texts = append(texts, ref.text)
	}
	compiled, err := avrojson.Compile(root.Schema, texts)
	return schema{source.Avro, compiled.ToJSON}, err
}
