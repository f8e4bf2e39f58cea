package event

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/transform"
)

// Step 2: decode the bytes to UTF-8 text, or name the binary format that they are in.

// decodeText returns the JSON text in a record's value or a request's body as UTF-8, which is yet to be checked.
func decodeText(b []byte, content contentType) ([]byte, encoding, *Error) {
	if err := content.refuseBinary(); err != nil {
		return nil, utf8Encoding, err
	}
	if enc := detectEncoding(b); enc != utf8Encoding {
		text, _, _ := transform.Bytes(enc, b) // Transform reports faults in its output.
		return text, enc, nil
	}
	if text, ok := cutRegistryPrefix(b); ok {
		return text, utf8Encoding, nil
	}
	if err := refuseBinary(b); err != nil {
		return nil, utf8Encoding, err
	}
	return content.decodeCharset(b), utf8Encoding, nil
}

// cutRegistryPrefix removes a schema registry's zero byte and four-byte schema ID, if JSON follows them.
// Avro can pass for a JSON number, so only an object, an array or a whole string counts.
func cutRegistryPrefix(b []byte) ([]byte, bool) {
	const prefixSize = 5
	if len(b) <= prefixSize || b[0] != 0 {
		return b, false
	}
	s := scanner{text: bytes.TrimPrefix(b[prefixSize:], []byte(utf8BOM))}
	start := s.space(0)
	switch s.peek(start) {
	case '{', '[':
		return s.text, !hasControlBytes(s.text)
	case '"':
		end, err := s.string(start)
		return s.text, err == nil && s.space(end) == len(s.text)
	default:
		return b, false
	}
}

// refuseBinary names the format of input that is plainly not text.
func refuseBinary(b []byte) *Error {
	if len(b) == 0 || b[0] == '{' || b[0] == '[' {
		return nil
	}
	switch {
	case b[0] == 0 && len(b) >= 5:
		return refuse(Unsupported, "the event is Avro or Protobuf behind a schema registry's prefix (schema ID %d); only JSON is read",
			binary.BigEndian.Uint32(b[1:]))
	case bytes.HasPrefix(b, []byte("Obj\x01")), bytes.HasPrefix(b, []byte("\xc3\x01")):
		return refuse(Unsupported, "the event is Avro; only JSON is read")
	case isGzip(b):
		return refuse(Unsupported, "the event is gzip data; decompress it, and leave compression to the transport")
	case hasControlBytes(b):
		return refuse(Unsupported, "the event is binary, perhaps Avro or Protobuf; only JSON is read")
	default:
		return nil
	}
}

// hasControlBytes reports whether the start of b has bytes that neither JSON nor its filler can hold.
func hasControlBytes(b []byte) bool {
	b = bytes.TrimRight(b, "\x00\x1a")
	for _, c := range b[:min(len(b), 64)] {
		if c < ' ' && !isSpace(c) && c != 0x1e {
			return true
		}
	}
	return false
}

func isGzip(b []byte) bool { return bytes.HasPrefix(b, []byte("\x1f\x8b")) }

func (c contentType) refuseBinary() *Error {
	switch media := c.media(); {
	case media == "" || c.isJSON():
		return nil
	case strings.Contains(media, "avro"):
		return refuse(Unsupported, "the content type %s is Avro; only JSON is read", excerpt(media))
	case strings.Contains(media, "proto"):
		return refuse(Unsupported, "the content type %s is Protobuf; only JSON is read", excerpt(media))
	default:
		return nil
	}
}

// decodeCharset honours a declared Latin-1, the default of some Java and .NET clients, for text that is not UTF-8.
func (c contentType) decodeCharset(b []byte) []byte {
	if !strings.Contains(string(c), "charset") || utf8.Valid(b) {
		return b
	}
	_, params, _ := mime.ParseMediaType(string(c)) // A malformed type declares nothing.
	switch params["charset"] {
	case "iso-8859-1", "latin1", "windows-1252", "cp1252":
		text := make([]byte, 0, len(b)+len(b)/8)
		for _, c := range b {
			r := charmap.Windows1252.DecodeByte(c)
			if r == utf8.RuneError {
				r = rune(c) // The five bytes that only Latin-1 defines.
			}
			text = utf8.AppendRune(text, r)
		}
		return text
	default:
		return b
	}
}

// ReadBody reads and decompresses a request's body. A fault of the body is an *Error; any other error is r's own.
func ReadBody(r io.Reader, contentEncoding string) ([]byte, error) {
	declared := false
	switch strings.ToLower(strings.TrimSpace(contentEncoding)) {
	case "", "identity", "utf-8", "utf8": // Some clients put the charset here.
	case "gzip", "x-gzip":
		declared = true
	default:
		return nil, refuse(Unsupported, "Content-Encoding %s is not supported; use gzip or none", excerpt(contentEncoding))
	}
	body, err := io.ReadAll(io.LimitReader(r, MaxRequestSize+1))
	var capped *http.MaxBytesError
	switch {
	case len(body) > MaxRequestSize || errors.As(err, &capped):
		return nil, requestTooLarge()
	case err != nil:
		return nil, fmt.Errorf("read the request's body: %w", err)
	case !declared && !isGzip(body):
		return body, nil
	}

	unzipper, err := gzip.NewReader(bytes.NewReader(body))
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(unzipper, MaxRequestSize+1))
	}
	switch {
	case err != nil:
		return nil, refuse(Invalid, "the body is not valid gzip: %v", err)
	case len(body) > MaxRequestSize:
		return nil, requestTooLarge()
	}
	return body, nil
}

func requestTooLarge() *Error {
	return refuse(TooLarge, "the request is too large: the limit is %d bytes (16 MiB), before and after gzip; split it", MaxRequestSize)
}
