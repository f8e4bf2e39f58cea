package manage

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// The types of the events that go straight to one receiver. They are never retried and are not in history.
const (
	pingType = "webhook.ping"
	testType = "webhook.test"
)

const lookupTimeout = 5 * time.Second

// receiver is an endpoint with all that signing a request for it takes.
type receiver struct {
	*endpoint.Endpoint
	profile     *profile.Profile
	credentials endpoint.Credentials
}

func (s *Service) receiver(ctx context.Context, tenant string, id uuid.UUID) (receiver, error) {
	state, err := s.parts.Store.Endpoint(ctx, tenant, id)
	if err != nil {
		return receiver{}, s.failed(monitor.Postgres, "endpoint", err)
	}
	r := receiver{Endpoint: &state.Endpoint}
	if r.credentials, err = state.Open(s.parts.Keyring); err != nil {
		return receiver{}, s.internal(err)
	}
	r.profile, err = s.Profile(ctx, state.Profile)
	return r, err
}

// TestOptions make a test event go out as the endpoint's deliveries do.
type TestOptions struct{ Transform, Batch bool }

// TestEndpoint sends one signed test event now, whether or not the endpoint is active, and leaves its health as it
// is. What the receiver does is in the result and is no error.
func (s *Service) TestEndpoint(ctx context.Context, tenant string, id uuid.UUID, as TestOptions) (egress.Result, error) {
	r, err := s.receiver(ctx, tenant, id)
	if err != nil {
		return egress.Result{}, err
	}
	return s.send(ctx, r, as, testType, `{"message":"This is a test event.","endpoint_id":"`+id.String()+`"}`)
}

func (s *Service) checkURL(ctx context.Context, url string) error {
	if url == "" {
		return Invalid("url", "url is required, such as https://example.com/webhooks")
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	switch err := s.parts.Egress.CheckURL(ctx, url); {
	case errors.Is(err, egress.ErrUnsafeURL):
		return unsafeURL(err.Error())
	case err != nil:
		return Invalid("url", "%v", err)
	}
	return nil
}

func unsafeURL(cause string) error {
	return &Error{Status: http.StatusBadRequest, Code: CodeUnsafeURL, Field: "url", Message: "url: " + cause}
}

// ping returns when the receiver accepted it.
func (s *Service) ping(ctx context.Context, r receiver) (time.Time, error) {
	if err := checkFit(r.profile, r.Endpoint, r.credentials); err != nil {
		return time.Time{}, err
	}
	data := `{"challenge":"` + rand.Text() + `"`
	if r.Transform != "" {
		data += `,"text":"This URL is being registered to receive webhooks."` // a chat service refuses a message without one
	}
	result, err := s.send(ctx, r, TestOptions{}, pingType, data+"}")
	switch {
	case err != nil:
		return time.Time{}, err
	case result.ErrorKind == egress.KindUnsafeURL:
		return time.Time{}, unsafeURL(result.Error)
	case result.ErrorKind != "":
		return time.Time{}, &Error{
			Status: http.StatusBadRequest, Code: CodePingFailed, Field: "url", StatusCode: result.StatusCode,
			Message: "url must answer a " + pingType + " event with a 2xx status, so nothing was saved: " + result.Error,
		}
	}
	return time.Now(), nil
}

func (s *Service) send(ctx context.Context, r receiver, as TestOptions, eventType, data string) (egress.Result, error) {
	now := time.Now().UTC().Truncate(time.Microsecond)
	message := profile.Message{
		DeliveryID: uuid.New(), EventID: uuid.NewString(), EventType: eventType, EventTime: now, Data: []byte(data), Attempt: 1,
	}
	if as.Transform && r.Transform != "" {
		transform, err := compileTransform(r.Transform)
		if err == nil {
			message.Body, err = transform.Apply(&event.Event{Tenant: r.Tenant, Type: eventType, ID: message.EventID, Time: now, Data: message.Data})
		}
		if err != nil {
			return egress.Result{}, Invalid("transform", "%v", err)
		}
	}
	p, c := r.profile, &r.credentials
	if as.Batch && r.Batch.MaxEvents > 0 {
		message = p.Batch([]profile.Message{message})
	}
	var signed profile.Request
	if err := p.Signer(c.Secrets, c.Headers).Sign(&signed, &message, now); err != nil {
		return egress.Result{}, s.internal(err)
	}
	return s.parts.Egress.Send(ctx, c, &signed, p.Timeout), nil
}
