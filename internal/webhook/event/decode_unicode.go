package event

import (
	"encoding/binary"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

const utf8BOM = "\xef\xbb\xbf"

// encoding is a Unicode encoding. As a transform.Transformer it turns UTF-16 or UTF-32 into UTF-8.
type encoding struct {
	transform.NopResetter
	unitSize  int
	bigEndian bool
}

var utf8Encoding = encoding{unitSize: 1}

// sniffSize is how many bytes detectEncoding may look at.
const sniffSize = 8

// detectEncoding goes by the byte-order mark or, without one, by the zeros around JSON's first characters,
// which are ASCII. No pattern here is a schema registry's prefix followed by JSON.
func detectEncoding(b []byte) encoding {
	if len(b) < 2 || b[0] != 0 && b[0] < 0xfe && b[1] != 0 {
		return utf8Encoding
	}
	for _, enc := range []encoding{{unitSize: 4}, {unitSize: 4, bigEndian: true}, {unitSize: 2}, {unitSize: 2, bigEndian: true}} {
		if len(b) < 2*enc.unitSize {
			continue
		}
		first, second := enc.unit(b), enc.unit(b[enc.unitSize:])
		if first == 0xfeff || isPlainASCII(first) && isPlainASCII(second) {
			return enc
		}
	}
	return utf8Encoding
}

func isPlainASCII(r rune) bool { return r >= ' ' && r <= '~' || r == '\n' || r == '\r' || r == '\t' }

func (e encoding) String() string {
	switch e.unitSize {
	case 2:
		return "UTF-16"
	case 4:
		return "UTF-32"
	default:
		return "UTF-8"
	}
}

func (e encoding) unit(b []byte) rune {
	var order binary.ByteOrder = binary.LittleEndian
	if e.bigEndian {
		order = binary.BigEndian
	}
	if e.unitSize == 2 {
		return rune(order.Uint16(b))
	}
	return rune(order.Uint32(b))
}

// Transform writes 0xFF, which UTF-8 never has, for what is not a character, so that the scanner refuses it and
// names its line. The decoders of x/text would put U+FFFD there, and change the data unnoticed.
func (e encoding) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		r, size, complete := e.decodeRune(src[read:])
		if !complete && !atEOF {
			return written, read, transform.ErrShortSrc
		}
		if len(dst)-written < utf8.UTFMax {
			return written, read, transform.ErrShortDst
		}
		if complete && utf8.ValidRune(r) {
			written += utf8.EncodeRune(dst[written:], r)
		} else {
			dst[written] = 0xff
			written++
		}
		read += size
	}
	return written, read, nil
}

func (e encoding) decodeRune(b []byte) (r rune, size int, complete bool) {
	if len(b) < e.unitSize {
		return 0, len(b), false
	}
	r = e.unit(b)
	if e.unitSize == 4 || !utf16.IsSurrogate(r) {
		return r, e.unitSize, true
	}
	if len(b) < 4 {
		return 0, len(b), false
	}
	if pair := utf16.DecodeRune(r, e.unit(b[2:])); pair != utf8.RuneError {
		return pair, 4, true
	}
	return r, 2, true
}
