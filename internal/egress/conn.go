package egress

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"
)

const (
	// maxHeadBytes bounds a response's status lines and headers, those of interim responses included.
	maxHeadBytes = 64 << 10
	// keptBodyBytes is how much of a response's body a Result holds.
	keptBodyBytes = 1 << 10
	// maxBodyBytes is how much of a body is read in order to keep the connection. Past it, a new one is cheaper.
	maxBodyBytes = 64 << 10
	// bodyTimeout is how long a body may take after its headers, which have already decided the attempt.
	bodyTimeout = time.Second
)

var (
	// errNotReceived means that the receiver cannot have had the whole request, so sending it again repeats nothing.
	errNotReceived = errors.New("the receiver closed the connection before it had the request")
	errHeadTooLong = fmt.Errorf("its headers are longer than %d KiB", maxHeadBytes>>10)
)

var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 2<<10) }}

// conn is one HTTP/1.1 connection. It belongs either to the pool or to the one request that took it; only close may be
// called from elsewhere.
type conn struct {
	origin origin
	stream net.Conn        // carries HTTP
	socket net.Conn        // beneath any TLS
	raw    syscall.RawConn // nil if socket has no descriptor
	opened time.Time
	source io.LimitedReader // stream, cut off at what the current part of a response may take

	// Guarded by the pool's lock.
	idleSince    time.Time
	older, newer *conn
}

func newConn(o origin, stream net.Conn) *conn {
	c := &conn{origin: o, stream: stream, socket: stream, opened: time.Now(), source: io.LimitedReader{R: stream}}
	for {
		layer, ok := c.socket.(*tls.Conn)
		if !ok {
			break
		}
		c.socket = layer.NetConn()
	}
	if socket, ok := c.socket.(syscall.Conn); ok {
		c.raw, _ = socket.SyscallConn()
	}
	return c
}

// close skips TLS's closing alert, whose write could block for seconds on a receiver that has stopped reading.
func (c *conn) close() { c.socket.Close() }

// isQuiet reports whether an idle connection is still open with nothing to read. Whatever a receiver sends unasked,
// such as a 408 or a TLS alert, announces a close.
func (c *conn) isQuiet() bool {
	quiet, known := socketIsQuiet(c.raw)
	_, isTLS := c.stream.(*tls.Conn)
	switch {
	case !known:
		return c.readTimesOut(time.Now().Add(time.Millisecond))
	case quiet && isTLS:
		// TLS may hold records that it has already taken from the socket.
		return c.readTimesOut(c.opened)
	default:
		return quiet
	}
}

func (c *conn) readTimesOut(deadline time.Time) bool {
	if c.stream.SetReadDeadline(deadline) != nil {
		return false
	}
	_, err := c.stream.Read(make([]byte, 1))
	return isTimeout(err)
}

// roundTrip sends a request and reads its response. Once a final status has arrived there is no error.
func (c *conn) roundTrip(req *request, deadline time.Time) (result Result, reusable bool, err error) {
	if c.stream.SetDeadline(deadline) != nil {
		return Result{}, false, errNotReceived
	}
	// A receiver may answer and close without reading the body, so a failed write can still have a response.
	writeErr := req.write(c.stream)

	reader := readers.Get().(*bufio.Reader)
	defer func() {
		reader.Reset(nil)
		readers.Put(reader)
	}()
	c.source.N = maxHeadBytes
	reader.Reset(&c.source)

	if _, err := reader.Peek(1); err != nil {
		return Result{}, false, c.explainSilence(writeErr, err)
	}
	resp, err := c.readHead(reader) //nolint:bodyclose // closing would read an endless body to its end
	if err != nil {
		return Result{}, false, &failure{kind: KindConnection, step: "reading the response", err: err}
	}
	result = answered(resp.StatusCode, resp.Header)
	if resp.StatusCode == http.StatusSwitchingProtocols {
		return result, false, nil
	}
	complete := true
	if resp.Body != http.NoBody {
		result.Body, complete = c.readBody(resp, reader, deadline)
	}
	return result, complete && writeErr == nil && !resp.Close && reader.Buffered() == 0, nil
}

// explainSilence says why not one byte of a response came.
func (c *conn) explainSilence(writeErr, readErr error) error {
	switch {
	case isTimeout(writeErr):
		return &failure{kind: KindConnection, step: "sending the request", err: writeErr}
	case writeErr != nil:
		return errNotReceived
	case errors.Is(readErr, io.EOF) && hasUnacknowledged(c.raw):
		// A close acknowledges all that arrived before it, so this one crossed the request on the wire.
		return errNotReceived
	}
	kind := KindConnection
	if op, ok := errors.AsType[*net.OpError](readErr); ok && op.Op == "remote error" {
		kind = KindTLS // TLS 1.3 reports a missing client certificate only after the handshake
	}
	return &failure{kind: kind, step: "waiting for the response", err: readErr}
}

// readHead returns the first response that is not an interim one.
func (c *conn) readHead(reader *bufio.Reader) (*http.Response, error) {
	for {
		resp, err := http.ReadResponse(reader, nil)
		switch {
		case err != nil && c.source.N <= 0:
			return nil, errHeadTooLong
		case err != nil:
			return nil, err
		case resp.StatusCode < 100:
			return nil, fmt.Errorf("%03d is not an HTTP status", resp.StatusCode)
		case resp.StatusCode >= 200 || resp.StatusCode == http.StatusSwitchingProtocols:
			return resp, nil
		}
	}
}

// readBody returns the start of the body, and whether it read to the end.
func (c *conn) readBody(resp *http.Response, reader *bufio.Reader, deadline time.Time) (start []byte, complete bool) {
	if resp.ContentLength < 0 || resp.ContentLength > int64(reader.Buffered()) {
		if soon := time.Now().Add(bodyTimeout); soon.Before(deadline) && c.stream.SetReadDeadline(soon) != nil {
			return nil, false
		}
	}
	c.source.N = maxBodyBytes

	size := int64(keptBodyBytes)
	if resp.ContentLength >= 0 {
		size = min(size, resp.ContentLength)
	}
	start = make([]byte, size)
	var (
		n   int
		err error
	)
	for n < len(start) && err == nil {
		var read int
		read, err = resp.Body.Read(start[n:])
		n += read
	}
	if err != nil || resp.Close || resp.ContentLength > maxBodyBytes {
		return start[:n], errors.Is(err, io.EOF)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return start, err == nil
}
