// Package jsontext appends values to a JSON text without losing a digit, and without escaping more than JSON requires.
package jsontext

import (
	"encoding/base64"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"
)

// Separate appends a comma, unless an array or object has just been opened.
func Separate(b []byte) []byte {
	if last := b[len(b)-1]; last == '[' || last == '{' {
		return b
	}
	return append(b, ',')
}

// AppendName begins the next member of an open object.
func AppendName[T string | []byte](b []byte, name T) []byte {
	return append(AppendString(Separate(b), name), ':')
}

// AppendString leaves invalid UTF-8 as it is, for whoever checks the whole text to refuse.
func AppendString[T string | []byte](b []byte, s T) []byte {
	b = append(b, '"')
	from := 0
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b, from = append(b, s[from:i]...), i+1
		if short := strings.IndexByte("\"\\\n\r\t", c); short >= 0 {
			b = append(b, '\\', `"\nrt`[short])
		} else {
			b = fmt.Appendf(b, `\u%04x`, c)
		}
	}
	return append(append(b, s[from:]...), '"')
}

// AppendBytes writes a string of base64.
func AppendBytes(b, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(b, '"'), data), '"')
}

// AppendTime writes a string, in UTC.
func AppendTime(b []byte, t time.Time, layout string) []byte {
	return append(t.UTC().AppendFormat(append(b, '"'), layout), '"')
}

// AppendFloat writes the fewest digits that give back a float of that many bits. What JSON has no number for becomes
// the string NaN, Infinity or -Infinity.
func AppendFloat(b []byte, f float64, bits int) []byte {
	switch size := math.Abs(f); {
	case math.IsNaN(f):
		return append(b, `"NaN"`...)
	case math.IsInf(f, 1):
		return append(b, `"Infinity"`...)
	case math.IsInf(f, -1):
		return append(b, `"-Infinity"`...)
	case size != 0 && (size < 1e-6 || size >= 1e21):
		return strconv.AppendFloat(b, f, 'e', -1, bits)
	default:
		return strconv.AppendFloat(b, f, 'f', -1, bits)
	}
}

// maxDecimal bounds a decimal's bytes, and the scale up to which it is written without an exponent.
const maxDecimal = 1000

// AppendDecimal writes a big-endian two's-complement integer, divided by ten to the power of scale, with every digit.
func AppendDecimal(b, unscaled []byte, scale int64) ([]byte, error) {
	if len(unscaled) > maxDecimal {
		return b, fmt.Errorf("a decimal has %d bytes, and the limit is %d", len(unscaled), maxDecimal)
	}
	var room [24]byte
	digits := appendInteger(room[:0], unscaled)
	if digits[0] == '-' {
		b, digits = append(b, '-'), digits[1:]
	}
	switch point := len(digits) - int(scale); {
	case scale == 0:
		return append(b, digits...), nil
	case scale < 0 || scale > maxDecimal:
		return strconv.AppendInt(append(append(b, digits...), 'e'), -scale, 10), nil
	case point <= 0:
		return append(append(append(b, "0."...), strings.Repeat("0", -point)...), digits...), nil
	default:
		return append(append(append(b, digits[:point]...), '.'), digits[point:]...), nil
	}
}

// appendInteger does not allocate for one that fits 64 bits, as nearly every amount does.
func appendInteger(b, twosComplement []byte) []byte {
	negative := len(twosComplement) > 0 && twosComplement[0] >= 0x80
	if len(twosComplement) > 8 {
		n := new(big.Int).SetBytes(twosComplement)
		if negative {
			n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(twosComplement))))
		}
		return append(b, n.String()...)
	}
	var n int64
	if negative {
		n = -1
	}
	for _, c := range twosComplement {
		n = n<<8 | int64(c)
	}
	return strconv.AppendInt(b, n, 10)
}
