package egress

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"strconv"
	"strings"
	"time"
)

const (
	// maxHeadBytes bounds a response's status lines and headers, those of interim responses included.
	maxHeadBytes = 64 << 10
	// keptBodyBytes is how much of a response's body a Result holds.
	keptBodyBytes = 1 << 10
	// maxBodyBytes is how much of a body is read in order to keep the connection. Past it, a new one is cheaper.
	maxBodyBytes = 64 << 10
)

// No error quotes the response: a receiver that echoes the request would put the URL's credentials in history.
var (
	errNotHTTP     = errors.New("it does not begin with an HTTP status line, such as HTTP/1.1 200 OK")
	errHeadTooLong = fmt.Errorf("it has no final status in its first %d KiB", maxHeadBytes>>10)
)

// response reads one response. Its status line alone decides the attempt, so nothing after that is an error: whatever
// is malformed, cut short or ambiguous there only keeps the connection from being used again.
type response struct {
	reader *bufio.Reader

	status     int
	retryAfter string
	// length is the Content-Length, or -1.
	length int64
	// encoded means that there is a Transfer-Encoding, and chunked that its last coding marks the body's end.
	encoded, chunked bool
	// idleTimeout is how long the receiver says that it keeps an idle connection, or 0.
	idleTimeout time.Duration

	// persistent means that the receiver offers to keep the connection, and closing that it says it will not.
	persistent, closing bool
	untidy              bool
}

// reusable reports whether the next byte on the connection is sure to begin the next response.
func (r *response) reusable() bool {
	return r.persistent && !r.closing && !r.untidy && r.reader.Buffered() == 0
}

// line returns the next line without its end, which may be a bare line feed. It is valid until the next read. Of a
// line that is longer than the buffer, such as a large cookie, it returns a copy of the start.
func (r *response) line() ([]byte, error) {
	line, err := r.reader.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		line = bytes.Clone(line)
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = r.reader.ReadSlice('\n')
		}
	}
	return bytes.TrimRight(line, "\r\n"), err
}

// readStatus reads up to the first status line that is not that of an interim response.
func (r *response) readStatus() error {
	for interim := false; ; {
		line, err := r.line()
		status, minor := parseStatusLine(line)
		switch {
		case status >= 200 || status == http.StatusSwitchingProtocols:
			r.status, r.length, r.persistent, r.untidy = status, -1, minor > 0, err != nil || minor < 0
			return nil //nolint:nilerr // the status counts although its line was cut short
		case status == 0 && len(line) > 0 && !interim:
			return errNotHTTP
		case err != nil:
			return err
		}
		interim = len(line) > 0
	}
}

// parseStatusLine returns a status of 0 for any other line, and a minor version of -1 unless the version is 1.x.
func parseStatusLine(line []byte) (status, minor int) {
	const prefix = "HTTP/"
	line = bytes.TrimLeft(line, " \t")
	end := bytes.IndexAny(line, " \t")
	if end <= len(prefix) || !is(line[:len(prefix)], prefix) {
		return 0, 0
	}
	version, rest := line[len(prefix):end], bytes.TrimLeft(line[end:], " \t")
	digits := 0
	for ; digits < len(rest) && isDigit(rest[digits]); digits++ {
		status = status*10 + int(rest[digits]-'0')
	}
	switch {
	case digits != 3 || status < 100 || !isDigit(version[0]):
		return 0, 0
	case len(version) == 3 && version[0] == '1' && version[1] == '.' && isDigit(version[2]):
		return status, int(version[2] - '0')
	default:
		return status, -1
	}
}

func isDigit(b byte) bool { return b >= '0' && b <= '9' }

// is compares a token with an ASCII word, whatever their case.
func is(token []byte, word string) bool {
	return len(token) == len(word) && strings.EqualFold(string(token), word)
}

// readFields reads header or trailer lines, and reports whether it reached the empty line after them.
func (r *response) readFields(note func(name, value []byte)) bool {
	for {
		line, err := r.line()
		if err != nil {
			r.untidy = true
			return false
		}
		if len(line) == 0 {
			return true
		}
		name, value, found := bytes.Cut(line, []byte(":"))
		if !found || len(name) == 0 || bytes.ContainsAny(name, " \t") {
			r.untidy = true
		}
		note(bytes.TrimSpace(name), bytes.TrimSpace(value))
	}
}

func (r *response) noteHeader(name, value []byte) {
	switch {
	case is(name, "Content-Length"):
		length, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil || r.length >= 0 && r.length != int64(length) {
			r.untidy = true
			return
		}
		r.length = int64(length)
	case is(name, "Transfer-Encoding"):
		last := value[bytes.LastIndexByte(value, ',')+1:]
		r.encoded, r.chunked = true, is(bytes.TrimSpace(last), "chunked")
	case is(name, "Connection"):
		for option := range bytes.SplitSeq(value, []byte(",")) {
			r.closing = r.closing || is(bytes.TrimSpace(option), "close")
			r.persistent = r.persistent || is(bytes.TrimSpace(option), "keep-alive")
		}
	case is(name, "Keep-Alive"):
		for parameter := range bytes.SplitSeq(value, []byte(",")) {
			if key, text, _ := bytes.Cut(parameter, []byte("=")); is(bytes.TrimSpace(key), "timeout") {
				seconds, _ := strconv.ParseUint(string(bytes.TrimSpace(text)), 10, 16) // rubbish gives 0, which is no hint
				r.idleTimeout = time.Duration(seconds) * time.Second
			}
		}
	case is(name, "Retry-After") && r.retryAfter == "":
		r.retryAfter = string(value)
	}
}

// readRest reads what follows the status line, and returns the start of the body. The source is that of the reader.
func (r *response) readRest(source *io.LimitedReader) []byte {
	if !r.readFields(r.noteHeader) {
		return nil
	}
	source.N = maxBodyBytes
	switch {
	case r.status == http.StatusSwitchingProtocols:
		r.closing = true
		return nil
	case r.status == http.StatusNoContent || r.status == http.StatusNotModified:
		r.untidy = r.untidy || r.length > 0 || r.encoded // a body may follow although none is allowed
		return nil
	case r.chunked:
		r.untidy = r.untidy || r.length >= 0
		return r.readChunks()
	case r.encoded || r.length < 0:
		r.closing = true
		start, _ := readStart(r.reader, keptBodyBytes)
		return start
	}
	start, err := readStart(r.reader, min(r.length, keptBodyBytes))
	if r.untidy = r.untidy || err != nil || r.length > maxBodyBytes; r.wantsEnd() {
		_, err = r.reader.Discard(int(r.length) - len(start))
		r.untidy = err != nil
	}
	return start
}

// wantsEnd reports whether reading the body to its end could save the connection.
func (r *response) wantsEnd() bool { return r.persistent && !r.closing && !r.untidy }

func (r *response) readChunks() []byte {
	chunks := httputil.NewChunkedReader(r.reader)
	start, err := readStart(chunks, keptBodyBytes)
	if r.untidy = r.untidy || err != nil && !errors.Is(err, io.EOF); r.wantsEnd() {
		_, err = io.Copy(io.Discard, chunks)
		if r.untidy = err != nil; !r.untidy {
			r.readFields(func(_, _ []byte) {})
		}
	}
	return start
}

// readStart differs from io.ReadFull in that it passes on the body's own error, which tells its end from its loss.
func readStart(body io.Reader, size int64) (start []byte, err error) {
	if size == 0 {
		return nil, nil
	}
	start = make([]byte, size)
	n := 0
	for n < len(start) && err == nil {
		var read int
		read, err = body.Read(start[n:])
		n += read
	}
	return start[:n], err
}
