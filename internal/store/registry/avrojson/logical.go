package avrojson

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/avro"

	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

const (
	localLayout = "2006-01-02T15:04:05.999999999"
	clockLayout = "15:04:05.999999999"
	day         = 24 * time.Hour
)

// times has the logical types that count some unit from the epoch or from midnight.
var times = map[string]struct {
	unit   time.Duration
	layout string
}{
	"date":                   {day, time.DateOnly},
	"time-millis":            {time.Millisecond, clockLayout},
	"time-micros":            {time.Microsecond, clockLayout},
	"timestamp-millis":       {time.Millisecond, time.RFC3339Nano},
	"timestamp-micros":       {time.Microsecond, time.RFC3339Nano},
	"timestamp-nanos":        {time.Nanosecond, time.RFC3339Nano},
	"local-timestamp-millis": {time.Millisecond, localLayout},
	"local-timestamp-micros": {time.Microsecond, localLayout},
	"local-timestamp-nanos":  {time.Nanosecond, localLayout},
}

// logical returns plain for a logical type that is unknown or does not fit its type, as the specification asks.
func logical(n *avro.SchemaNode, plain step) step {
	if !n.OkLogicalType() {
		return plain
	}
	if kind, ok := times[n.LogicalType]; ok {
		return func(t *transcoder) { t.time(kind.unit, kind.layout) }
	}
	fixed, size, scale := n.Type == "fixed", int64(n.Size), int64(n.Scale)
	switch {
	case n.LogicalType == "decimal" && fixed:
		return func(t *transcoder) { t.decimal(t.take(size), scale) }
	case n.LogicalType == "decimal":
		return func(t *transcoder) { t.decimal(t.take(t.long()), scale) }
	case n.LogicalType == "big-decimal":
		return (*transcoder).bigDecimal
	case n.LogicalType == "uuid" && fixed:
		return (*transcoder).uuid
	case n.LogicalType == "duration":
		return (*transcoder).duration
	default:
		return plain
	}
}

// time keeps the number when the layout cannot show it, as with the largest long used to mean "never".
func (t *transcoder) time(unit time.Duration, layout string) {
	const firstSecond, lastSecond = -62167219200, 253402300799 // of the years 0 to 9999
	count := t.long()
	var seconds, nanos int64
	if unit == day {
		seconds = max(-1<<31, min(count, 1<<31)) * int64(day/time.Second)
	} else {
		perSecond := int64(time.Second / unit)
		seconds, nanos = count/perSecond, count%perSecond*int64(unit)
	}
	if seconds < firstSecond || seconds > lastSecond || layout == clockLayout && (count < 0 || count >= int64(day/unit)) {
		t.out = strconv.AppendInt(t.out, count, 10)
		return
	}
	t.out = jsontext.AppendTime(t.out, time.Unix(seconds, nanos), layout)
}

func (t *transcoder) decimal(unscaled []byte, scale int64) {
	var err error
	if t.out, err = jsontext.AppendDecimal(t.out, unscaled, scale); err != nil {
		t.fail(err)
	}
}

// bigDecimal reads bytes that hold the digits and then the scale.
func (t *transcoder) bigDecimal() {
	inner := transcoder{in: t.take(t.long())}
	if t.decimal(inner.take(inner.long()), inner.long()); inner.err != nil {
		t.fail(inner.err)
	}
}

func (t *transcoder) uuid() {
	if b := t.take(16); b != nil {
		t.out = jsontext.AppendString(t.out, uuid.UUID(b).String())
	}
}

func (t *transcoder) duration() {
	if b, part := t.take(12), binary.LittleEndian.Uint32; b != nil {
		t.out = fmt.Appendf(t.out, `{"months":%d,"days":%d,"milliseconds":%d}`, part(b), part(b[4:]), part(b[8:]))
	}
}
