package deliverer

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// kindUnsendable is the error_kind of an attempt for which no request could be made from the endpoint's settings.
const kindUnsendable = "unsendable"

// maxGrownBytes bounds a batch after its transform.
const maxGrownBytes = 2 * endpoint.MaxBatchBytes

var (
	errAllLeftOut = errors.New("the transform left out every delivery")
	errOutgrown   = fmt.Errorf("the transform made the batch larger than %d MiB, so it was split and not sent", maxGrownBytes>>20)
)

// compose returns the message of a job and its riders, and why the transform left out any of them.
func compose(job *lane.Job) (m profile.Message, leftOut map[*lane.Job]error, err error) {
	var one [1]profile.Message
	members, size := one[:0], 0
	for member := range job.Members {
		if m, err := messageOf(member); err == nil {
			if size += len(m.Body); size > maxGrownBytes && len(members) > 0 {
				return profile.Message{}, nil, errOutgrown
			}
			members = append(members, m)
		} else if leftOut == nil {
			leftOut = map[*lane.Job]error{member: err}
		} else {
			leftOut[member] = err
		}
	}
	switch {
	case len(members) == 0:
		return m, leftOut, errAllLeftOut
	case job.Target.Endpoint.Batch.MaxEvents > 0:
		return job.Target.Profile.Batch(members), leftOut, nil
	default:
		return members[0], nil, nil
	}
}

func messageOf(job *lane.Job) (m profile.Message, err error) {
	delivery, e := job.Delivery, job.Delivery.Event
	m = profile.Message{
		DeliveryID: uuid.UUID(delivery.Id), EventID: e.Id, EventType: e.Type, EventTime: time.UnixMicro(e.Time).UTC(), Data: e.Data,
		Attempt: int(delivery.Attempts) + 1,
	}
	if job.Target.Endpoint.Transform == "" {
		return m, nil
	}
	transform, err := job.Target.Transform()
	if err == nil {
		m.Body, err = transform.Apply(e.Plain())
	}
	return m, err
}

var requests = sync.Pool{New: func() any { return new(profile.Request) }}

func (d *deliverer) post(target *lane.Target, m *profile.Message, now time.Time) egress.Result {
	opened, err := target.Open()
	if errors.Is(err, keyring.ErrUnknownKey) {
		d.fail(fmt.Errorf("endpoint %s: %w", target.Endpoint.ID, postgres.ErrWrongMasterKey))
	}
	if err != nil {
		return egress.Result{ErrorKind: kindUnsendable, Error: "the endpoint's stored secret cannot be read; rotate it"}
	}
	signed := requests.Get().(*profile.Request)
	defer requests.Put(signed)
	if err := opened.Signer.Sign(signed, m, now); err != nil {
		return egress.Result{ErrorKind: kindUnsendable, Error: err.Error()}
	}
	return d.http.Send(d.work, &opened.Credentials, signed, target.Profile.Timeout)
}
