package bench

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// bare is the baseline: a net/http loop that signs and sends the same requests to the same receivers, with no queue
// and no storage. It returns deliveries a second.
func (r *rig) bare(ctx context.Context, duration time.Duration) (float64, error) {
	p, err := r.store.Profile(ctx, "default")
	if err != nil {
		return 0, err
	}
	a, senders := r.healthy, 64
	transport := a.servers[0].Client().Transport.(*http.Transport).Clone()
	if r.Workload.ReceiverDelay > 0 {
		senders = 4096 // as many as a deliverer may have open
		// Both ends of each connection are in this process, whose descriptors would run out.
		transport.MaxConnsPerHost = senders * 5 / 4 / len(a.servers)
	}
	transport.MaxIdleConnsPerHost, transport.DisableCompression = senders, true
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport}

	l := a.newRound(false)
	group, ctx := errgroup.WithContext(ctx)
	for range senders {
		group.Go(func() error {
			for {
				n, ok := l.reserve(1)
				if !ok {
					return nil
				}
				m := profile.Message{
					EventID: l.eventID(n), EventType: eventTypes[n%len(eventTypes)], EventTime: time.Now(), Data: r.payloads[n%len(r.payloads)], Attempt: 1,
				}
				for i := range a.fanOut {
					e := a.endpoints[n%a.tenants*a.fanOut+(n+i)%a.fanOut] // not in step with the other senders
					if time.Since(l.began) > duration {
						return nil
					}
					m.DeliveryID = uuid.New()
					if err := post(ctx, client, e.URL, p, m, e.Secret); err != nil {
						return err
					}
				}
			}
		})
	}
	err = group.Wait()
	return l.rate(), err
}

func post(ctx context.Context, client *http.Client, url string, p *profile.Profile, m profile.Message, secret string) error {
	header, body, err := p.Render(m, profile.Secrets{Current: secret}, nil, time.Now())
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = header
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err
}
