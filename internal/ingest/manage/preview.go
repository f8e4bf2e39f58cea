package manage

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/jsontext"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	previewTimeout = 20 * time.Second
	// maxShown bounds what a preview shows of a key or a value that cannot be decoded, or is larger than any event.
	maxShown = 1 << 10
)

// Previewed is a record beside what a mapping makes of it.
type Previewed struct {
	Partition int32
	Offset    int64
	Timestamp time.Time
	// Key, Value and Headers are the JSON that expressions see.
	Key, Value, Headers []byte

	// Unless there is no mapping, one of these is set: the event, why the record is passed over, or why it would be a
	// dead letter.
	Event          *event.Event
	Skipped, Error string
}

// PreviewSource shows what a topic's newest records would become, and sends nothing. An empty spec stands for the
// stored mapping; without one, the records are only decoded.
func (s *Service) PreviewSource(ctx context.Context, topic string, spec source.Spec, limit int) ([]Previewed, error) {
	if _, err := s.describeTopic(ctx, topic); err != nil {
		return nil, err
	}
	if spec.IsEmpty() {
		if stored, err := s.parts.Store.Source(ctx, topic); err == nil {
			spec = stored.Spec
		} else if !errors.Is(err, postgres.ErrNotFound) {
			return nil, s.failed(monitor.Postgres, "source", err)
		}
	}
	mapping, err := s.compileMapping(spec)
	if err != nil && !spec.IsEmpty() {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(ctx, previewTimeout)
	defer cancel()
	records, err := kafka.Newest(ctx, s.parts.KafkaSettings, kadm.NewClient(s.parts.Kafka), topic, limit)
	if err != nil {
		return nil, s.failed(monitor.Kafka, "topic", err)
	}
	reader, previews := s.parts.Registry.PatientReader(ctx), make([]Previewed, len(records))
	for i, r := range records {
		if previews[i], err = s.preview(reader, mapping, cmp.Or(spec.Format, source.Auto), r); err != nil {
			return nil, Unavailable("the schema registry is unavailable or refuses access, and ingest's log has the cause; try again later")
		}
	}
	return previews, nil
}

// preview fails only for want of the registry.
func (s *Service) preview(reader source.Reader, mapping *source.Mapping, format source.Format, r *kgo.Record) (Previewed, error) {
	record := kafka.SourceRecord(r, nil)
	p := Previewed{Partition: r.Partition, Offset: r.Offset, Timestamp: r.Timestamp.UTC(), Headers: reader.Headers(&record)}
	key, err := reader.Key(&record)
	p.Key = shown(key, r.Key, err)
	value, _, err := reader.Value(&record, format)
	p.Value = shown(value, r.Value, err)

	var e event.Event
	if mapping != nil {
		if e, err = mapping.Apply(reader, &record); err == nil {
			err = s.CheckData(&e)
		}
	}
	switch {
	case errors.Is(err, source.ErrWait):
		return p, err
	case errors.Is(err, source.ErrSkipped), errors.Is(err, event.ErrTombstone):
		p.Skipped = err.Error()
	case err != nil:
		p.Error = err.Error()
	case mapping != nil:
		if e.ID == "" {
			e.ID = event.PositionID(r.Topic, r.Partition, r.Offset, r.Timestamp)
		}
		if e.Time.IsZero() {
			e.Time = p.Timestamp
		}
		p.Event = &e
	}
	return p, nil
}

// shown is decoded JSON, or else a string with the start of what there is.
func shown(decoded, raw []byte, err error) []byte {
	switch {
	case raw == nil:
		return []byte("null")
	case err == nil && len(decoded) <= event.MaxSize:
		return decoded
	case err == nil:
		raw = decoded
	}
	text := string([]rune(string(raw[:min(len(raw), maxShown)]))) // which replaces what is not UTF-8
	if len(raw) > maxShown {
		text += "…"
	}
	return jsontext.AppendString(nil, text)
}
