package protobufjson

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

// ToJSON decodes a message that follows its indexes, and fails once its JSON has grown past most bytes.
func (s *Schema) ToJSON(data []byte, most int) ([]byte, error) {
	descriptor, data, err := s.cutIndexes(data)
	if err != nil {
		return nil, err
	}
	w := &writer{Schema: s, out: make([]byte, 0, 2*len(data)+128), most: most}
	if m := w.unmarshal(descriptor, data); m != nil {
		w.message(m)
	}
	return w.out, w.err
}

// cutIndexes reads which of the file's messages this is: a count, and then a position at each level of nesting. A
// count of zero stands for the first message.
func (s *Schema) cutIndexes(data []byte) (protoreflect.MessageDescriptor, []byte, error) {
	noMessage := errors.New("its message indexes name no message of the schema")
	count, size := binary.Varint(data)
	if size <= 0 || count < 0 || s.root.Messages().Len() == 0 {
		return nil, nil, noMessage
	}
	data = data[size:]
	found, choices := s.root.Messages().Get(0), s.root.Messages()
	for range count {
		index, size := binary.Varint(data)
		if size <= 0 || index < 0 || index >= int64(choices.Len()) {
			return nil, nil, noMessage
		}
		found = choices.Get(int(index))
		choices, data = found.Messages(), data[size:]
	}
	return found, data, nil
}

// writer keeps its first error.
type writer struct {
	*Schema
	out         []byte
	most, depth int
	err         error
}

func (w *writer) fail(err error) { w.err = cmp.Or(w.err, err) }

// unmarshal returns nil on failure.
func (w *writer) unmarshal(descriptor protoreflect.MessageDescriptor, data []byte) protoreflect.Message {
	m := dynamicpb.NewMessage(descriptor)
	if err := (proto.UnmarshalOptions{AllowPartial: true, DiscardUnknown: true, RecursionLimit: event.MaxDepth}).Unmarshal(data, m); err != nil {
		w.fail(fmt.Errorf("message %s: %w", descriptor.FullName(), err))
		return nil
	}
	return m
}

func (w *writer) message(m protoreflect.Message) {
	w.depth++
	defer func() { w.depth-- }()
	switch {
	case w.depth > event.MaxDepth:
		w.fail(fmt.Errorf("the nesting is too deep: the limit is a depth of %d", event.MaxDepth))
	case len(w.out) > w.most:
		w.fail(fmt.Errorf("as JSON it is larger than %d bytes", w.most))
	case m.Descriptor().IsPlaceholder():
		w.fail(fmt.Errorf("the type %s is not defined", m.Descriptor().FullName()))
	case w.err == nil && !w.special(m):
		w.out = append(w.out, '{')
		w.fields(m)
		w.out = append(w.out, '}')
	}
}

// fields leaves out only the members of a oneof that were not chosen.
func (w *writer) fields(m protoreflect.Message) {
	all := m.Descriptor().Fields()
	for i := range all.Len() {
		f := all.Get(i)
		absent := f.HasPresence() && !f.HasDefault() && !m.Has(f)
		if oneof := f.ContainingOneof(); oneof != nil && !oneof.IsSynthetic() && !m.Has(f) {
			continue
		}
		w.out = jsontext.AppendName(w.out, string(f.Name()))
		switch {
		case f.Kind() == 0:
			w.fail(fmt.Errorf("the type of the field %s is not defined", f.FullName()))
		case absent:
			w.out = append(w.out, "null"...)
		case f.IsMap():
			w.entries(f.MapValue(), m.Get(f).Map())
		case f.IsList():
			w.out = append(w.out, '[')
			list := m.Get(f).List()
			for j := 0; j < list.Len() && w.err == nil; j++ {
				w.out = jsontext.Separate(w.out)
				w.value(f, list.Get(j))
			}
			w.out = append(w.out, ']')
		default:
			w.value(f, m.Get(f))
		}
	}
}

// entries sorts by key, so that a record read twice gives the same bytes.
func (w *writer) entries(of protoreflect.FieldDescriptor, m protoreflect.Map) {
	var keys []protoreflect.MapKey
	for key := range m.Range {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	w.out = append(w.out, '{')
	for _, key := range keys {
		w.out = jsontext.AppendName(w.out, key.String())
		w.value(of, m.Get(key))
	}
	w.out = append(w.out, '}')
}

func (w *writer) value(f protoreflect.FieldDescriptor, value protoreflect.Value) {
	switch v := value.Interface().(type) {
	case bool:
		w.out = strconv.AppendBool(w.out, v)
	case int32, int64:
		w.out = strconv.AppendInt(w.out, value.Int(), 10)
	case uint32, uint64:
		w.out = strconv.AppendUint(w.out, value.Uint(), 10)
	case float32:
		w.out = jsontext.AppendFloat(w.out, float64(v), 32)
	case float64:
		w.out = jsontext.AppendFloat(w.out, v, 64)
	case string:
		w.out = jsontext.AppendString(w.out, v)
	case []byte:
		w.out = jsontext.AppendBytes(w.out, v)
	case protoreflect.EnumNumber:
		if known := f.Enum().Values().ByNumber(v); known != nil {
			w.out = jsontext.AppendString(w.out, string(known.Name()))
		} else {
			w.out = strconv.AppendInt(w.out, int64(v), 10)
		}
	case protoreflect.Message:
		w.message(v)
	}
}

// special writes the types that stand for something simpler than their fields, and reports whether this is one.
func (w *writer) special(m protoreflect.Message) bool {
	descriptor := m.Descriptor()
	if from := descriptor.ParentFile().Path(); !strings.HasPrefix(from, "google/protobuf/") && from != "confluent_type.proto" {
		return false
	}
	field := func(number protoreflect.FieldNumber) protoreflect.Value {
		return m.Get(descriptor.Fields().ByNumber(number))
	}
	switch name := descriptor.Name(); {
	case descriptor.ParentFile().Path() == "google/protobuf/wrappers.proto":
		w.value(nil, field(1))
	case name == "Decimal":
		var err error
		w.out, err = jsontext.AppendDecimal(w.out, field(1).Bytes(), field(3).Int())
		w.fail(err)
	case name == "Timestamp":
		w.out = jsontext.AppendTime(w.out, time.Unix(field(1).Int(), field(2).Int()), time.RFC3339Nano)
	case name == "Any":
		w.packed(field(1).String(), field(2).Bytes())
	default:
		text, err := protojson.Marshal(m.Interface())
		if w.fail(err); err == nil {
			compact := bytes.NewBuffer(w.out) // the library varies its white space on purpose
			w.fail(json.Compact(compact, text))
			w.out = compact.Bytes()
		}
	}
	return true
}

// packed writes an Any: its fields if the schema or its imports define the type, and otherwise its bytes.
func (w *writer) packed(typeURL string, data []byte) {
	w.out = jsontext.AppendString(append(w.out, `{"@type":`...), typeURL)
	found, _ := w.files.FindDescriptorByName(protoreflect.FullName(typeURL[strings.LastIndexByte(typeURL, '/')+1:]))
	if descriptor, ok := found.(protoreflect.MessageDescriptor); !ok {
		w.out = jsontext.AppendBytes(jsontext.AppendName(w.out, "value"), data)
	} else if m := w.unmarshal(descriptor, data); m != nil && descriptor.ParentFile().Package() == "google.protobuf" {
		w.out = jsontext.AppendName(w.out, "value")
		w.message(m)
	} else if m != nil {
		w.fields(m)
	}
	w.out = append(w.out, '}')
}
