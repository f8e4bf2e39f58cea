package history

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"time"

	"github.com/google/uuid"
)

// ErrBadCursor means that a cursor did not come from an earlier page of the same kind of list.
var ErrBadCursor = errors.New("the cursor is not valid: use the one from the previous page, or leave it out")

const (
	defaultLimit = 20
	maxLimit     = 1000
)

func pageSize(limit int) int {
	if limit <= 0 {
		return defaultLimit
	}
	return min(limit, maxLimit)
}

// A cursor's first byte says what it lists.
const (
	deliveryCursor = 'd'
	attemptCursor  = 'a'
	eventCursor    = 'e'
)

// position is an event's or a delivery's place in publishing order. Kafka's timestamps are whole milliseconds, so ties are common.
type position struct {
	at         time.Time
	offset     int64
	eventID    string
	deliveryID uuid.UUID
}

func (d *Delivery) position() position { return position{d.CreatedAt, d.eventOffset, d.EventID, d.ID} }

func (p position) compare(other position) int {
	return cmp.Or(p.at.Compare(other.at), cmp.Compare(p.offset, other.offset), cmp.Compare(p.eventID, other.eventID),
		bytes.Compare(p.deliveryID[:], other.deliveryID[:]))
}

func (p position) cursor(kind byte) string {
	raw := binary.BigEndian.AppendUint64([]byte{kind}, uint64(p.at.UnixMicro()))
	raw = binary.BigEndian.AppendUint64(raw, uint64(p.offset))
	raw = append(append(raw, p.deliveryID[:]...), p.eventID...)
	return base64.RawURLEncoding.EncodeToString(raw)
}

func parsePosition(cursor string, kind byte) (*position, error) {
	at, rest, err := parseCursor(cursor, kind)
	if err != nil || len(rest) < 24 || len(rest) > 1024 {
		return nil, ErrBadCursor
	}
	return &position{at, int64(binary.BigEndian.Uint64(rest)), string(rest[24:]), uuid.UUID(rest[8:24])}, nil
}

// attemptPosition is an attempt's place among those of its delivery.
type attemptPosition struct {
	at     time.Time
	ladder int64
	number uint16
}

func (a *Attempt) position() attemptPosition {
	return attemptPosition{a.At, a.Ladder, uint16(a.Number)}
}

func (p attemptPosition) cursor() string {
	raw := binary.BigEndian.AppendUint64([]byte{attemptCursor}, uint64(p.at.UnixMicro()))
	raw = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(raw, uint64(p.ladder)), p.number)
	return base64.RawURLEncoding.EncodeToString(raw)
}

func parseAttemptPosition(cursor string) (attemptPosition, error) {
	at, rest, err := parseCursor(cursor, attemptCursor)
	if err != nil || len(rest) != 10 {
		return attemptPosition{}, ErrBadCursor
	}
	return attemptPosition{at, int64(binary.BigEndian.Uint64(rest)), binary.BigEndian.Uint16(rest[8:])}, nil
}

func parseCursor(cursor string, kind byte) (at time.Time, rest []byte, err error) {
	raw, err := base64.RawURLEncoding.DecodeString(cursor)
	if err != nil || len(raw) < 9 || raw[0] != kind {
		return time.Time{}, nil, ErrBadCursor
	}
	micros := int64(binary.BigEndian.Uint64(raw[1:]))
	if micros != clampMicros(micros) {
		return time.Time{}, nil, ErrBadCursor
	}
	return storedTime(micros), raw[9:], nil
}
