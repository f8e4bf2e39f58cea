package api

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// SourceMapping is a source.Spec as the API takes and shows it. It is exported for the same reason as ByID.
type SourceMapping struct {
	When   string        `json:"when,omitempty" doc:"A CEL expression over value, key, headers and topic, as are all the fields but format. A record for which it is false is skipped."`
	Tenant string        `json:"tenant,omitempty" doc:"Required. Gives a string or an integer."`
	Type   string        `json:"type,omitempty" doc:"Required. A fixed type goes in quotes: 'order.paid'."`
	Data   string        `json:"data,omitempty" doc:"Required. What it copies from JSON keeps its bytes."`
	ID     string        `json:"id,omitempty" doc:"By default a UUID derived from the record's position."`
	Key    string        `json:"key,omitempty" doc:"By default the record's key."`
	Time   string        `json:"time,omitempty" doc:"Gives a timestamp, RFC 3339 or a count since the epoch. By default the record's timestamp."`
	Format source.Format `json:"format,omitempty" doc:"auto (the default), json, avro or protobuf."`
}

type mappedTopic struct {
	Topic string `json:"topic"`
	SourceMapping
	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
}

func showSource(s source.Source) mappedTopic {
	return mappedTopic{s.Topic, SourceMapping(s.Spec), s.CreatedAt.UTC(), s.UpdatedAt.UTC()}
}

// ByTopic is the input of a route with a topic in its path.
type ByTopic struct {
	Topic string `path:"topic"`
}

func (a *api) registerSources() {
	admin := manage.ScopeAdmin
	register(a, route{id: "listSources", pattern: "GET /sources", summary: "List the topics that have a mapping", scope: admin}, a.listSources)
	register(a, route{id: "getSource", pattern: "GET /sources/{topic}", summary: "Read a topic's mapping", scope: admin}, a.getSource)
	register(a, route{id: "putSource", pattern: "PUT /sources/{topic}", summary: "Turn a topic's new records into events, or replace its mapping", scope: admin}, a.putSource)
	register(a, route{id: "deleteSource", pattern: "DELETE /sources/{topic}", summary: "Stop reading a topic", scope: admin}, a.deleteSource)
	register(a, route{id: "previewSource", pattern: "POST /sources/{topic}/preview", summary: "Show what a topic's newest records would become", scope: admin}, a.previewSource)
}

func (a *api) listSources(ctx context.Context, c call, in *Paging) (*list[mappedTopic], error) {
	page, err := a.service.Sources(ctx, in.request())
	return newList(c, page, showSource), err
}

func (a *api) getSource(ctx context.Context, _ call, in *ByTopic) (*reply[mappedTopic], error) {
	s, err := a.service.Source(ctx, in.Topic)
	return &reply[mappedTopic]{showSource(s)}, err
}

type putSourceInput struct {
	ByTopic
	Body SourceMapping
}

func (a *api) putSource(ctx context.Context, _ call, in *putSourceInput) (*reply[mappedTopic], error) {
	s, err := a.service.PutSource(ctx, in.Topic, source.Spec(in.Body))
	return &reply[mappedTopic]{showSource(s)}, err
}

func (a *api) deleteSource(ctx context.Context, _ call, in *ByTopic) (*struct{}, error) {
	return nil, a.service.DeleteSource(ctx, in.Topic)
}

type previewInput struct {
	ByTopic
	Limit int            `query:"limit" minimum:"1" maximum:"50" default:"10"`
	Body  *SourceMapping `doc:"Without one, the stored mapping is used. If there is none, the records are only decoded."`
}

type previewedRecord struct {
	Partition int32           `json:"partition"`
	Offset    int64           `json:"offset"`
	Timestamp time.Time       `json:"timestamp"`
	Key       json.RawMessage `json:"key"`
	Value     json.RawMessage `json:"value" doc:"As expressions see it. What cannot be decoded is shown as a string of its first 1 KiB."`
	Headers   json.RawMessage `json:"headers"`
	Event     json.RawMessage `json:"event" doc:"The event that the record would become, or null."`
	Skipped   *string         `json:"skipped" doc:"Why the record would be skipped."`
	Error     *string         `json:"error" doc:"Why the record would be a dead letter."`
}

func (a *api) previewSource(ctx context.Context, c call, in *previewInput) (*list[previewedRecord], error) {
	previews, err := a.service.PreviewSource(ctx, in.Topic, source.Spec(*orEmpty(in.Body)), in.Limit)
	return newList(c, manage.Page[manage.Previewed]{Items: previews}, func(p manage.Previewed) previewedRecord {
		shown := previewedRecord{
			Partition: p.Partition, Offset: p.Offset, Timestamp: p.Timestamp, Key: p.Key, Value: p.Value, Headers: p.Headers,
			Skipped: orNull(p.Skipped), Error: orNull(p.Error),
		}
		if p.Event != nil {
			shown.Event = p.Event.Envelope()
		}
		return shown
	}), err
}
