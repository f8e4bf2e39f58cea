package egress

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

type request struct {
	*profile.Request
	target *target
	// identity is nil unless the endpoint has TLS settings of its own.
	identity *tls.Config
	// login, if it has a name, replaces the header of that name.
	login profile.Field
}

func (r *request) origin() origin {
	o := r.target.origin
	o.identity = r.identity
	return o
}

// fields yields the lines of the header that do not come from the URL or the body.
func (r *request) fields(yield func(profile.Field) bool) {
	for _, f := range r.Header {
		if (r.login.Name == "" || f.Name != r.login.Name) && !yield(f) {
			return
		}
	}
	if r.login.Name != "" {
		yield(r.login)
	}
}

// checkHeader refuses what would let a header end early or change where the request ends.
func (r *request) checkHeader() error {
	for f := range r.fields {
		if !httpguts.ValidHeaderFieldName(f.Name) || isFraming(f.Name) || !httpguts.ValidHeaderFieldValue(f.Value) {
			return fmt.Errorf("the header %.40q cannot be sent", f.Name)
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

	b := append(r.appendHead(buffer[:0]), r.Body[0]...)
	if len(b)+len(r.Body[1])+len(r.Body[2]) <= cap(b) {
		_, err := w.Write(append(append(b, r.Body[1]...), r.Body[2]...))
		return err
	}
	_, err := (&net.Buffers{b, r.Body[1], r.Body[2]}).WriteTo(w)
	return err
}

func (r *request) appendHead(b []byte) []byte {
	b = append(append(append(b, "POST "...), r.target.path...), " HTTP/1.1\r\n"...)
	b = appendField(b, "Host", r.target.hostHeader)
	user := r.target.user
	for f := range r.fields {
		b = appendField(b, f.Name, f.Value)
		if user != nil && strings.EqualFold(f.Name, "Authorization") {
			user = nil
		}
	}
	if user != nil {
		b = appendField(b, "Authorization", basicAuth(user))
	}
	b = strconv.AppendInt(append(b, "Content-Length: "...), int64(r.Body.Len()), 10)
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
