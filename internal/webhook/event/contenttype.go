package event

import (
	"mime"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// contentType is a declared media type, in lower case. Clients often declare a wrong one by default, curl among
// them, so it decides only what the bytes cannot.
type contentType string

func parseContentType(header string) contentType { return contentType(strings.ToLower(header)) }

func (c contentType) media() string {
	media, _, _ := strings.Cut(string(c), ";")
	return strings.TrimSpace(media)
}

func (c contentType) isCloudEvents() bool {
	return strings.HasPrefix(c.media(), "application/cloudevents")
}

func (c contentType) isJSON() bool { return strings.HasSuffix(c.media(), "json") }

func (c contentType) isText() bool {
	media := c.media()
	return !c.isJSON() && (strings.HasPrefix(media, "text/") || strings.HasSuffix(media, "xml"))
}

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
