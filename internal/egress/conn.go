package egress

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"
)

const (
	// restTimeout is how long headers and body may take after the status line, which has already decided the attempt.
	restTimeout = time.Second
	// lastLook is how long to look for an answer once sending has used up the attempt's time.
	lastLook = 10 * time.Millisecond

	// Checking an idle connection costs a system call. That is spared on one which has passed provenAfter checks and was in
	// use a moment ago: no time-out is that short, and if it closes all the same, the request is sent again.
	provenAfter, briefly = 32, 5 * time.Millisecond
)

// errNotReceived means that the receiver cannot have had the whole request, so sending it again repeats nothing.
var errNotReceived = errors.New("the receiver closed the connection before it had the request")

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

	// kept means that it has been in the pool, so the receiver may be closing it as idle. used: it has had a response.
	kept, used bool
	// looks counts the times that it has been taken from the pool.
	looks int
	// idleLimit, unless 0, is how long it may be idle and still be well inside the time-out that the receiver names.
	idleLimit time.Duration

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

// isFit reports whether a connection from the pool can take a request.
func (c *conn) isFit() bool {
	idle := time.Since(c.idleSince)
	if c.idleLimit > 0 && idle >= c.idleLimit {
		return false
	}
	c.looks++
	return c.looks > provenAfter && idle < briefly || c.isQuiet()
}

// isQuiet reports whether an idle connection is still open with nothing to read. Whatever a receiver sends unasked,
// such as a 408 or a TLS alert, announces a close.
func (c *conn) isQuiet() bool {
	_, isTLS := c.stream.(*tls.Conn)
	var quiet, known bool
	if c.used || !isTLS { // before its first response, TLS has session tickets to read
		quiet, known = socketIsQuiet(c.raw)
	}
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

// fate is what an exchange has shown of its connection.
type fate int

const (
	spent fate = iota
	reusable
	// hungUp means that the receiver closed it in place of answering the request.
	hungUp
)

// roundTrip sends a request and reads its response. Once a final status has arrived there is no error.
func (c *conn) roundTrip(req *request, deadline time.Time) (Result, fate, error) {
	if c.stream.SetDeadline(deadline) != nil {
		return Result{}, hungUp, errNotReceived
	}
	// A receiver may answer without reading the body, so a failed write can still have a response.
	writeErr := req.write(c.stream)
	if writeErr != nil && isTimeout(writeErr) {
		_ = c.stream.SetReadDeadline(time.Now().Add(lastLook)) // if this fails, so does the read
	}

	reader := readers.Get().(*bufio.Reader)
	defer func() {
		reader.Reset(nil)
		readers.Put(reader)
	}()
	c.source.N = maxHeadBytes
	reader.Reset(&c.source)

	if err := skipEmptyLines(reader); err != nil {
		if err = c.explainSilence(writeErr, err); isTimeout(err) {
			return Result{}, spent, err
		}
		return Result{}, hungUp, err
	}
	resp := response{reader: reader}
	if err := resp.readStatus(); err != nil {
		if c.source.N <= 0 {
			err = errHeadTooLong
		}
		return Result{}, spent, &failure{kind: KindConnection, step: "reading the response", err: err}
	}
	if soon := time.Now().Add(restTimeout); soon.Before(deadline) {
		_ = c.stream.SetReadDeadline(soon)
	}
	body := resp.readRest(&c.source)
	result := answered(resp.status, resp.retryAfter, body)
	c.used, c.idleLimit = true, max(resp.idleTimeout-time.Second, resp.idleTimeout/2)
	switch {
	case resp.status == http.StatusRequestTimeout && resp.closing:
		return result, hungUp, nil // how some servers announce that they close an idle connection (RFC 9110, 15.5.9)
	case writeErr == nil && resp.reusable():
		return result, reusable, nil
	default:
		return result, spent, nil
	}
}

// skipEmptyLines waits for the first byte of a response. Some servers end the one before with a surplus line break.
func skipEmptyLines(reader *bufio.Reader) error {
	for {
		b, err := reader.ReadByte()
		if err != nil {
			return err
		}
		if b != '\r' && b != '\n' {
			return reader.UnreadByte()
		}
	}
}

// explainSilence says why not one byte of a response came.
func (c *conn) explainSilence(writeErr, readErr error) error {
	op, _ := errors.AsType[*net.OpError](readErr)
	switch {
	case isTimeout(writeErr):
		return &failure{kind: KindConnection, step: "sending the request", err: writeErr}
	case op != nil && op.Op == "remote error":
		// TLS 1.3 reports a missing client certificate only after the handshake.
		return &failure{kind: KindTLS, step: "waiting for the response", err: readErr}
	case writeErr != nil:
		return errNotReceived
	case errors.Is(readErr, io.EOF) && hasUnacknowledged(c.raw):
		// A close acknowledges all that arrived before it, so this one crossed the request on the wire.
		return errNotReceived
	}
	return &failure{kind: KindConnection, step: "waiting for the response", err: readErr}
}
