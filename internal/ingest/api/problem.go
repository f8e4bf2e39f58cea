package api

import (
	"encoding/json"
	"maps"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

// problem is the body of every error.
type problem struct {
	Code       manage.Code `json:"error" doc:"A stable code for the kind of error."`
	Message    string      `json:"message" doc:"What went wrong and how to fix it, as a sentence."`
	Field      string      `json:"field,omitempty" doc:"The input that caused the error."`
	StatusCode int         `json:"status_code,omitempty" doc:"The status with which the receiver answered a failed ping."`

	status int
	header http.Header
}

func newProblem(err error) *problem {
	e := manage.AsError(err)
	p := &problem{Code: e.Code, Message: e.Message, Field: e.Field, StatusCode: e.StatusCode, status: e.Status, header: http.Header{}}
	if e.RetryAfter > 0 {
		p.header.Set("Retry-After", strconv.Itoa(int(math.Ceil(e.RetryAfter.Seconds()))))
	}
	if e.Status == http.StatusUnauthorized {
		p.header.Set("WWW-Authenticate", "Bearer")
	}
	return p
}

func (p *problem) Error() string           { return p.Message }
func (p *problem) GetStatus() int          { return p.status }
func (p *problem) GetHeaders() http.Header { return p.header }

func writeError(w http.ResponseWriter, err error) {
	p := newProblem(err)
	maps.Copy(w.Header(), p.header)
	writeJSON(w, p.status, p)
}

func writeJSON[T *problem | accepted](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", jsonType)
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(body) // the client has gone
}

// restateHumaError gives huma's refusals of input our form. With humaWriter it does for this API alone what huma
// offers only through a global. It drops the refused value, which may be a secret.
func restateHumaError(_ huma.Context, _ string, body any) (any, error) {
	refusal, ok := body.(*huma.ErrorModel)
	if !ok {
		return body, nil
	}
	if len(refusal.Errors) == 0 {
		return newProblem(manage.Invalid("body", "%s", refusal.Detail)), nil
	}
	first := refusal.Errors[0]
	_, field, _ := strings.Cut(first.Location, ".")
	switch {
	case first.Message == "unexpected property":
		return newProblem(manage.Invalid(shortened(field), "this route has no such field")), nil
	case field != "":
		return newProblem(manage.Invalid(shortened(field), "%s", first.Message)), nil
	}
	if missing, ok := strings.CutPrefix(first.Message, "expected required property "); ok {
		field, _, _ = strings.Cut(missing, " ")
		return newProblem(manage.Invalid(field, "%s is required", field)), nil
	}
	// What is left comes from unmarshalBody.
	field, _, _ = strings.Cut(first.Message, ":")
	return newProblem(manage.Invalid(shortened(field), "%s", first.Message)), nil
}

// shortened bounds a name that a user made up.
func shortened(name string) string {
	const most = 64
	if len(name) > most {
		return strings.ToValidUTF8(name[:most], "") + "..."
	}
	return name
}

// humaWriter corrects the status and the content type of huma's refusals.
type humaWriter struct{ http.ResponseWriter }

func (w humaWriter) WriteHeader(status int) {
	if status == http.StatusUnprocessableEntity {
		status = http.StatusBadRequest
	}
	if status >= http.StatusBadRequest {
		w.Header().Set("Content-Type", jsonType)
	}
	w.ResponseWriter.WriteHeader(status)
}
