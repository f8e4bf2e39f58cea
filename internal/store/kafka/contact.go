package kafka

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// contact is when any broker last answered a member of a group, which asks several times a second. A ping would not do
// for readiness: it tries the brokers in order, so one that is silent hides the rest.
type contact struct{ last atomic.Pointer[time.Time] }

func (c *contact) note() { c.last.Store(new(time.Now())) }

// OnBrokerRead implements kgo.HookBrokerRead.
func (c *contact) OnBrokerRead(_ kgo.BrokerMetadata, key int16, _ int, _, _ time.Duration, err error) {
	switch kmsg.Key(key) {
	case kmsg.ApiVersions, kmsg.SASLHandshake, kmsg.SASLAuthenticate: // a broker that refuses our login answers these too
	default:
		if err == nil {
			c.note()
		}
	}
}

func (c *contact) check(context.Context) error {
	// This outlasts the interval between refreshes of metadata, which are all that a member asks while it waits to join.
	const longestSilence = metadataMaxAge + 2*time.Second
	if silence := time.Since(*c.last.Load()); silence > longestSilence {
		return fmt.Errorf("no broker has answered for %s", silence.Round(time.Second))
	}
	return nil
}
