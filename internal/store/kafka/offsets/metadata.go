package offsets

import (
	"encoding/base64"
	"encoding/binary"
	"math"
	"strings"
)

// Metadata is a prefix that names its layout, then base64 of the committed offset as a varint followed by a body.
// The offset is there so that metadata which outlives a reset of the offset is recognised as stale.
const (
	// runsPrefix: pairs of varints, the length of an unfinished run and of the finished run after it.
	runsPrefix = "hf1r:"
	// bitsPrefix: one bit for each offset from the committed one, lowest bit first, set if it is finished.
	bitsPrefix = "hf1b:"

	// maxBytes keeps the text under the 4,096 bytes that brokers allow by default.
	maxBytes = 3000
)

// encode keeps the earliest spans if it cannot keep all.
func encode(offset int64, finished []span) (metadata string, whole bool) {
	if len(finished) == 0 {
		return "", true
	}
	head := binary.AppendUvarint(nil, uint64(offset))
	runs, at, kept := head, offset, 0
	for _, s := range finished {
		longer := binary.AppendUvarint(binary.AppendUvarint(runs, uint64(s.start-at)), uint64(s.end-s.start))
		if len(longer) > maxBytes {
			break
		}
		runs, at, kept = longer, s.end, kept+1
	}
	width := finished[len(finished)-1].end - offset
	if whole = kept == len(finished); whole || width > int64(maxBytes-len(head))*8 {
		return runsPrefix + base64.RawStdEncoding.EncodeToString(runs), whole
	}
	bits := make([]byte, (width+7)/8)
	for _, s := range finished {
		for i := s.start - offset; i < s.end-offset; i++ {
			bits[i/8] |= 1 << (i % 8)
		}
	}
	return bitsPrefix + base64.RawStdEncoding.EncodeToString(append(head, bits...)), true
}

// decode returns spans in order and apart, or nil for anything that encode did not write for this offset.
func decode(offset int64, metadata string) []span {
	layout, text, _ := strings.Cut(metadata, ":")
	body, err := base64.RawStdEncoding.DecodeString(text)
	written, n := binary.Uvarint(body)
	if err != nil || n <= 0 || len(body) > maxBytes || offset < 0 || offset > math.MaxInt64/2 || written != uint64(offset) {
		return nil
	}
	switch layout + ":" {
	case runsPrefix:
		return decodeRuns(offset, body[n:])
	case bitsPrefix:
		return decodeBits(offset, body[n:])
	}
	return nil
}

func decodeRuns(at int64, body []byte) (finished []span) {
	for len(body) > 0 {
		var edges [2]int64
		for i := range edges {
			length, n := binary.Uvarint(body)
			if n <= 0 || length > uint64(math.MaxInt64-at) {
				return nil
			}
			at, body = at+int64(length), body[n:]
			edges[i] = at
		}
		finished = append(finished, span{edges[0], edges[1]})
	}
	return finished
}

func decodeBits(offset int64, body []byte) (finished []span) {
	for i := range int64(len(body)) * 8 {
		if body[i/8]&(1<<(i%8)) == 0 {
			continue
		}
		if last := len(finished) - 1; last >= 0 && finished[last].end == offset+i {
			finished[last].end++
		} else {
			finished = append(finished, span{offset + i, offset + i + 1})
		}
	}
	return finished
}
