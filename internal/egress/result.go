package egress

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// The values of Result.ErrorKind. They are stored in history and used as metric labels.
const (
	KindTimeout    = "timeout"
	KindDNS        = "dns"
	KindConnection = "connection"
	KindTLS        = "tls"
	KindRedirect   = "redirect"
	KindUnsafeURL  = "unsafe_url"
	KindOAuth2     = "oauth2"
	KindHTTPStatus = "http_status"
)

// Result is what came of one attempt.
type Result struct {
	// StatusCode is 0 if no response came.
	StatusCode int
	// Body is at most the first 1 KiB of the response's body, as sent: it may be compressed or binary.
	Body []byte
	// RetryAfter is the wait that a failed response asked for, or 0. It can be the largest Duration, so cap it before
	// adding to it.
	RetryAfter time.Duration
	Duration   time.Duration
	// ErrorKind is one of the Kind constants, and empty exactly when the status is 2xx.
	ErrorKind string
	// Error is one short line of valid UTF-8 that a tenant may read. Of the URL it holds at most the host.
	Error string
	// Unanswered is set if this is the result of a resend, or of a second try with a new token. It is that of the first request, which ended as this began.
	Unanswered *Result
}

func answered(status int, retryAfter string, body []byte) Result {
	result := Result{StatusCode: status, Body: body}
	if status/100 == 2 {
		return result
	}
	result.RetryAfter = parseRetryAfter(retryAfter, time.Now())
	result.ErrorKind, result.Error = KindHTTPStatus, "the receiver answered "+statusLine(status)
	if status/100 == 3 {
		result.ErrorKind = KindRedirect
		result.Error += "; redirects are not followed"
	}
	return result
}

func statusLine(status int) string {
	return strings.TrimSpace(strconv.Itoa(status) + " " + http.StatusText(status))
}

// parseRetryAfter also takes what servers send against the standard: a fraction of a second, and other forms of date.
func parseRetryAfter(value string, now time.Time) time.Duration {
	if value == "" {
		return 0
	}
	if strings.Trim(value, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(value, 64) // 0 for rubbish, and infinite for too many digits
		if seconds >= float64(math.MaxInt64/time.Second) {
			return math.MaxInt64
		}
		return time.Duration(seconds * float64(time.Second))
	}
	for _, layout := range []string{time.RFC1123Z, time.RFC1123, time.RFC850, time.ANSIC, time.RFC3339} {
		if date, err := time.ParseInLocation(layout, value, time.UTC); err == nil {
			return max(date.Sub(now), 0)
		}
	}
	return 0
}

// failure is an error with the step of the attempt that it ended.
type failure struct {
	kind string // unless err is a time-out
	step string
	err  error
}

func (f *failure) Unwrap() error { return f.err }

// Error leaves out the addresses in network errors: they describe the sender's own network.
func (f *failure) Error() string {
	cause := f.err
	if op, ok := errors.AsType[*net.OpError](cause); ok && op.Err != nil {
		cause = op.Err
	}
	if _, ok := errors.AsType[*net.DNSError](cause); ok {
		return f.step + ": the lookup failed"
	}
	if errors.Is(cause, context.DeadlineExceeded) {
		return f.step + ": timed out"
	}
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		return f.step + ": the connection was closed"
	}
	return f.step + ": " + cause.Error()
}

// failed describes an attempt that got no response.
func failed(ctx context.Context, err error, timeout time.Duration) Result {
	kind, message := KindConnection, err.Error()
	f, hasStep := errors.AsType[*failure](err)
	switch {
	case errors.Is(err, ErrUnsafeURL) || errors.Is(err, ErrInvalidURL):
		kind = KindUnsafeURL
	case errors.Is(ctx.Err(), context.Canceled):
		message = "the sender stopped before a response came"
	case hasStep && f.kind == KindDNS:
		kind = KindDNS
	case ctx.Err() != nil:
		kind, message = KindTimeout, "the sender's deadline passed before a response came"
	case hasStep && isTimeout(err):
		kind, message = KindTimeout, fmt.Sprintf("%s: timed out (an attempt has %s)", f.step, timeout)
	case hasStep:
		kind = f.kind
	}
	var advice string
	if kind == KindTLS {
		advice = tlsAdvice(err)
	}
	return Result{ErrorKind: kind, Error: oneShortLine(message, advice)}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

// oneShortLine tames a message that may quote a receiver's certificate, and adds the advice, which is never cut.
func oneShortLine(message, advice string) string {
	const maxLength = 200
	if len(message) > maxLength {
		message = message[:maxLength-len("...")] + "..."
	}
	if advice != "" {
		message += "; " + advice
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, strings.ToValidUTF8(message, ""))
}
