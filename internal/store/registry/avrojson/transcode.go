package avrojson

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

var errShort = errors.New("the data ends too early")

// ToJSON transcodes one value, and fails once its JSON has grown past most bytes.
func (s *Schema) ToJSON(data []byte, most int) ([]byte, error) {
	t := &transcoder{in: data, out: make([]byte, 0, 2*len(data)+128), most: most}
	if s.root(t); t.healthy() && len(t.in) > 0 {
		t.fail(fmt.Errorf("%d bytes follow the value", len(t.in)))
	}
	if t.err != nil && t.field != "" {
		return nil, fmt.Errorf("field %s: %w", t.field, t.err)
	}
	return t.out, t.err
}

// transcoder keeps its first error, after which every read gives zero.
type transcoder struct {
	in, out     []byte
	most, depth int
	err         error
	// field is the innermost one in which the error lies.
	field string
}

type field struct {
	name   string
	prefix []byte
	value  step
}

func (t *transcoder) fail(err error) {
	if t.err == nil {
		t.err, t.in = err, nil
	}
}

// healthy is asked in every loop, since a few bytes can claim any number of values that take none.
func (t *transcoder) healthy() bool {
	if len(t.out) > t.most {
		t.fail(fmt.Errorf("as JSON it is larger than %d bytes", t.most))
	}
	return t.err == nil
}

func (t *transcoder) long() int64 {
	n, size := binary.Varint(t.in)
	switch {
	case size == 0:
		t.fail(errShort)
	case size < 0:
		t.fail(errors.New("an integer has more than 64 bits"))
	default:
		t.in = t.in[size:]
	}
	return n
}

// take returns nil on failure.
func (t *transcoder) take(size int64) []byte {
	if size < 0 || size > int64(len(t.in)) {
		t.fail(errShort)
		return nil
	}
	taken := t.in[:size]
	t.in = t.in[size:]
	return taken
}

func (t *transcoder) null() { t.out = append(t.out, "null"...) }

func (t *transcoder) boolean() {
	if b := t.take(1); b != nil {
		if t.out = strconv.AppendBool(t.out, b[0] == 1); b[0] > 1 {
			t.fail(fmt.Errorf("a boolean is %d", b[0]))
		}
	}
}

func (t *transcoder) integer() { t.out = strconv.AppendInt(t.out, t.long(), 10) }

func (t *transcoder) float() {
	if b := t.take(4); b != nil {
		t.out = jsontext.AppendFloat(t.out, float64(math.Float32frombits(binary.LittleEndian.Uint32(b))), 32)
	}
}

func (t *transcoder) double() {
	if b := t.take(8); b != nil {
		t.out = jsontext.AppendFloat(t.out, math.Float64frombits(binary.LittleEndian.Uint64(b)), 64)
	}
}

func (t *transcoder) bytes() { t.out = jsontext.AppendBytes(t.out, t.take(t.long())) }

func (t *transcoder) string() {
	text := t.take(t.long())
	if t.out = jsontext.AppendString(t.out, text); !utf8.Valid(text) {
		t.fail(errors.New("a string is not valid UTF-8"))
	}
}

// union also serves for an enum, whose branches read nothing.
func (t *transcoder) union(branches []step) {
	if i := t.long(); i < 0 || i >= int64(len(branches)) {
		t.fail(fmt.Errorf("a union or enum of %d choices has the index %d", len(branches), i))
	} else if t.err == nil {
		branches[i](t)
	}
}

func (t *transcoder) open(bracket byte) {
	if t.out, t.depth = append(t.out, bracket), t.depth+1; t.depth > event.MaxDepth {
		t.fail(fmt.Errorf("the nesting is too deep: the limit is a depth of %d", event.MaxDepth))
	}
}

func (t *transcoder) close(bracket byte) { t.out, t.depth = append(t.out, bracket), t.depth-1 }

func (t *transcoder) record(fields []field) {
	t.open('{')
	for i := 0; i < len(fields) && t.healthy(); i++ {
		t.out = append(jsontext.Separate(t.out), fields[i].prefix...)
		if fields[i].value(t); t.err != nil && t.field == "" {
			t.field = fields[i].name
		}
	}
	t.close('}')
}

// blocks yields once for each item of an array or a map.
func (t *transcoder) blocks(yield func() bool) {
	for count := t.long(); count != 0 && t.healthy(); count = t.long() {
		if count < 0 {
			count = -count
			t.long() // the block's size in bytes
		}
		for ; count > 0 && t.healthy(); count-- {
			if t.out = jsontext.Separate(t.out); !yield() {
				return
			}
		}
	}
}

func (t *transcoder) array(item step) {
	t.open('[')
	for range t.blocks {
		item(t)
	}
	t.close(']')
}

func (t *transcoder) mapOf(value step) {
	t.open('{')
	for range t.blocks {
		t.string()
		t.out = append(t.out, ':')
		value(t)
	}
	t.close('}')
}
