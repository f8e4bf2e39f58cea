package expression

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

// Append writes a result as JSON, and fails once b has grown past most bytes.
func (w *Writer) Append(b []byte, v ref.Val, most int) ([]byte, error) {
	var err error
	switch v := v.(type) {
	case verbatim:
		b = append(b, v.String...)
	case *object:
		b = append(b, v.text...)
	case *array:
		b = append(b, v.text...)
	case types.Null:
		b = append(b, "null"...)
	case types.Bool:
		b = strconv.AppendBool(b, bool(v))
	case types.Int:
		b = strconv.AppendInt(b, int64(v), 10)
	case types.Uint:
		b = strconv.AppendUint(b, uint64(v), 10)
	case types.Double:
		b = jsontext.AppendFloat(b, float64(v), 64)
	case types.String:
		b = jsontext.AppendString(b, string(v))
	case types.Bytes:
		b = jsontext.AppendBytes(b, v)
	case types.Timestamp:
		b = jsontext.AppendTime(b, v.Time, time.RFC3339Nano)
	case types.Duration:
		return w.Append(b, v.ConvertToType(types.StringType), most)
	case *types.Optional:
		if v.HasValue() {
			return w.Append(b, v.GetValue(), most)
		}
		b = append(b, "null"...)
	case traits.Mapper:
		b, err = w.appendMap(b, v, most)
	case traits.Lister:
		b = append(b, '[')
		for it := v.Iterator(); err == nil && it.HasNext() == types.True; {
			b, err = w.Append(jsontext.Separate(b), it.Next(), most)
		}
		b = append(b, ']')
	default:
		err = fmt.Errorf("a value of type %s cannot be written as JSON", v.Type().TypeName())
	}
	if err == nil && len(b) > most {
		err = fmt.Errorf("the result is too large: the limit is %d bytes", most)
	}
	return b, err
}

func (w *Writer) appendMap(b []byte, m traits.Mapper, most int) (_ []byte, err error) {
	type entry struct {
		name  string
		value ref.Val
	}
	var entries []entry
	for it := m.Iterator(); it.HasNext() == types.True; {
		key := it.Next()
		name, ok := key.ConvertToType(types.StringType).(types.String)
		if !ok {
			return b, fmt.Errorf("a key of type %s cannot be written as JSON", key.Type().TypeName())
		}
		entries = append(entries, entry{string(name), m.Get(key)})
	}
	slices.SortFunc(entries, func(x, y entry) int {
		return cmp.Or(cmp.Compare(cmp.Or(w.ranks[x.name], math.MaxInt), cmp.Or(w.ranks[y.name], math.MaxInt)), cmp.Compare(x.name, y.name))
	})
	b = append(b, '{')
	for _, e := range entries {
		if b, err = w.Append(jsontext.AppendName(b, e.name), e.value, most); err != nil {
			return b, err
		}
	}
	return append(b, '}'), nil
}
