package manage

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Code tells kinds of failure apart for programs.
type Code string

// The codes.
const (
	CodeInvalid          Code = "invalid_request"
	CodeUnsafeURL        Code = "unsafe_url"
	CodePingFailed       Code = "ping_failed"
	CodeUnauthorized     Code = "unauthorized"
	CodeForbidden        Code = "forbidden"
	CodeNotFound         Code = "not_found"
	CodeMethodNotAllowed Code = "method_not_allowed"
	CodeInactive         Code = "endpoint_inactive"
	CodeEndpointLimit    Code = "endpoint_limit"
	CodeEndpointExists   Code = "endpoint_exists"
	CodeProfileInUse     Code = "profile_in_use"
	CodePayloadExpired   Code = "payload_expired"
	CodeTooLarge         Code = "too_large"
	CodeUnsupported      Code = "unsupported_format"
	CodeRateLimited      Code = "rate_limited"
	CodeInternal         Code = "internal_error"
	CodeUnavailable      Code = "unavailable"
)

// Error is a failure in terms that the caller may be shown. It never holds a secret or a server's address.
type Error struct {
	// Status is the HTTP status that answers it.
	Status  int
	Code    Code
	Message string
	// Field names the input at fault, if one is.
	Field string
	// StatusCode is what the receiver answered to a failed ping, or 0.
	StatusCode int
	// RetryAfter is set when waiting may help.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

// AsError returns the *Error in an operation's error.
func AsError(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{Status: http.StatusInternalServerError, Code: CodeInternal, Message: "something went wrong in Hookflume; tell its operator"}
}

// Invalid refuses an input. The message is made to begin with the field's name.
func Invalid(field, format string, args ...any) *Error {
	message := fmt.Sprintf(format, args...)
	if !strings.HasPrefix(message, field) {
		message = field + ": " + message
	}
	return &Error{Status: http.StatusBadRequest, Code: CodeInvalid, Field: field, Message: message}
}

// NotFound says that there is no such thing. Another tenant's gets the same words.
func NotFound(thing string) *Error {
	return &Error{Status: http.StatusNotFound, Code: CodeNotFound, Message: "there is no such " + thing}
}

// Forbidden refuses a valid key.
func Forbidden(message string) *Error {
	return &Error{Status: http.StatusForbidden, Code: CodeForbidden, Message: message}
}

// Unavailable says that the same request may work later.
func Unavailable(message string) *Error {
	return &Error{Status: http.StatusServiceUnavailable, Code: CodeUnavailable, Message: message, RetryAfter: 2 * time.Second}
}

// failed turns the error of a call to a server into an *Error, and leaves nil as it is. The thing is what was sought.
func (s *Service) failed(server monitor.Server, thing string, err error) error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	if limit, ok := errors.AsType[*postgres.EndpointLimitError](err); ok {
		return &Error{Status: http.StatusConflict, Code: CodeEndpointLimit, Message: limit.Error() + "; delete one, or ask the operator to raise max_endpoints"}
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, postgres.ErrNotFound), errors.Is(err, history.ErrNotFound):
		return NotFound(thing)
	case errors.Is(err, postgres.ErrBadCursor), errors.Is(err, history.ErrBadCursor):
		return Invalid("cursor", "cursor is not valid: use the one from the previous page, or leave it out")
	case errors.Is(err, postgres.ErrErased):
		return &Error{Status: http.StatusUnauthorized, Code: CodeUnauthorized, Message: "the tenant has been erased, so nothing was changed"}
	case errors.Is(err, history.ErrErasing):
		return Unavailable(history.ErrErasing.Error() + "; try again later")
	case errors.Is(err, history.ErrPayloadExpired):
		return &Error{Status: http.StatusGone, Code: CodePayloadExpired, Message: "the event is older than the retention period, so it cannot be sent again"}
	case !errors.Is(err, context.Canceled):
		s.parts.Runtime.CountFailure(server)
		s.outageLog.Warn().Err(err).Str("server", string(server)).Msg("a request failed")
	}
	switch server {
	case monitor.ClickHouse:
		return Unavailable("history is unavailable, because ClickHouse is not responding; try again later")
	case monitor.Kafka:
		return Unavailable("Kafka is unavailable; try again later")
	default:
		return Unavailable("Postgres is unavailable; try again later")
	}
}

// internal logs a fault that neither the caller nor waiting can fix.
func (s *Service) internal(err error) error {
	s.parts.Runtime.Log.Error().Err(err).Msg("a request failed")
	return AsError(err)
}

// checkText refuses what Postgres cannot store, and more than most characters.
func checkText(field, text string, most int) error {
	switch {
	case !utf8.ValidString(text):
		return Invalid(field, "%s is not valid UTF-8", field)
	case strings.ContainsRune(text, 0):
		return Invalid(field, "%s must not contain a NUL character", field)
	case utf8.RuneCountInString(text) > most:
		return Invalid(field, "%s must be at most %d characters long", field, most)
	}
	return nil
}
