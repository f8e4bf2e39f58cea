package egress

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"
)

type request struct {
	target target
	header http.Header
	body   []byte
}

// checkHeader refuses what would let a header end early or change where the request ends.
func (r *request) checkHeader() error {
	for name, values := range r.header {
		valid := httpguts.ValidHeaderFieldName(name) && !isFraming(name)
		for _, value := range values {
			valid = valid && httpguts.ValidHeaderFieldValue(value)
		}
		if !valid {
			return fmt.Errorf("the header %.40q cannot be sent", name)
		}
	}
	return nil
}

func isFraming(name string) bool {
	return strings.EqualFold(name, "Host") || strings.EqualFold(name, "Content-Length") || strings.EqualFold(name, "Transfer-Encoding")
}

// writeBufferSize is the largest request that is copied to go out in one write.
const writeBufferSize = 16 << 10

var writeBuffers = sync.Pool{New: func() any { return new([writeBufferSize]byte) }}

// write sends the request. It holds a buffer only while it writes, not during the wait for a slow receiver.
func (r *request) write(w io.Writer) error {
	buffer := writeBuffers.Get().(*[writeBufferSize]byte)
	defer writeBuffers.Put(buffer)

	b := r.appendHead(buffer[:0])
	fits := min(len(r.body), cap(b)-len(b))
	if _, err := w.Write(append(b, r.body[:fits]...)); err != nil || fits == len(r.body) {
		return err
	}
	_, err := w.Write(r.body[fits:])
	return err
}

func (r *request) appendHead(b []byte) []byte {
	b = append(append(append(b, "POST "...), r.target.path...), " HTTP/1.1\r\n"...)
	b = appendField(b, "Host", r.target.hostHeader)
	user := r.target.user
	for name, values := range r.header {
		for _, value := range values {
			b = appendField(b, name, value)
			if user != nil && strings.EqualFold(name, "Authorization") {
				user = nil
			}
		}
	}
	if user != nil {
		b = appendField(b, "Authorization", basicAuth(user))
	}
	b = strconv.AppendInt(append(b, "Content-Length: "...), int64(len(r.body)), 10)
	return append(b, "\r\n\r\n"...)
}

func appendField(b []byte, name, value string) []byte {
	b = append(append(b, name...), ": "...)
	return append(append(b, value...), "\r\n"...)
}

func basicAuth(user *url.Userinfo) string {
	password, _ := user.Password()
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password))
}
