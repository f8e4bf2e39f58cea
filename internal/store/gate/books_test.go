package gate

import (
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// fill writes the tenant's small deliveries to a partition from offset 0 until they are refused, and returns how many.
func fill(b *books, number int32, tenant string) (count int64) {
	p, w := b.partition(number), &wave{partition: number}
	p.waves = append(p.waves, w)
	for ; p.owner.admits(tenant, 1); count++ {
		p.charge(charge{tenant, 1})
	}
	w.unacked, w.offset = 0, count-1
	return count
}

func TestATenantIsHeldToItsAllowanceAtEachDeliverer(t *testing.T) {
	b, now := newBooks(), time.Now()
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: 0}}, now)
	b.report(&record.Load{Deliverer: 2, Read: map[int32]int64{1: 0}}, now)
	admits := func(number int32, tenant string) bool {
		b.release(b.isRead)
		return b.partition(number).owner.admits(tenant, 1)
	}

	sent := fill(&b, 0, "busy")
	if want := int64(share.Window / 3); sent != want || !admits(0, "quiet") || !admits(1, "busy") {
		t.Fatalf("it sent %d, want %d with room left for others and elsewhere", sent, want)
	}
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: sent}, Tenants: map[string]int64{"busy": 2 * sent}}, now)
	if admits(0, "busy") {
		t.Error("what waits in the deliverer does not count")
	}
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: sent}, Tenants: map[string]int64{"busy": sent}}, now)
	if !admits(0, "busy") {
		t.Error("its progress made no room")
	}

	fill(&b, 1, "busy")
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: sent, 1: 0}}, now)
	if admits(0, "busy") {
		t.Error("what is unread did not move with its partition")
	}
}

func TestASilentDelivererIsForgotten(t *testing.T) {
	b, now := newBooks(), time.Now()
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: 0}, Tenants: map[string]int64{"busy": 2 * share.Window}}, now)
	if b.expire(now.Add(time.Second)); b.partition(0).owner.admits("busy", 1) {
		t.Error("it was forgotten at once")
	}
	if b.expire(now.Add(reportLife)); !b.partition(0).owner.admits("busy", 1) {
		t.Error("its last report still holds work back")
	}
}

func TestADeliveryCarriesWhatItsTenantGotElsewhere(t *testing.T) {
	b, now := newBooks(), time.Now()
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: 0}}, now)
	b.report(&record.Load{Deliverer: 2, Read: map[int32]int64{1: 0}}, now)
	for i, step := range []struct {
		partition int32
		charge
		want int
	}{
		{0, charge{"a", 2}, 0}, {0, charge{"a", 3}, 0}, {1, charge{"b", 7}, 0}, {1, charge{"a", 1}, 5}, {1, charge{"a", 1}, 0}, {0, charge{"a", 1}, 2},
	} {
		if got := b.spread(b.partition(step.partition).owner, step.charge); got != step.want {
			t.Errorf("step %d: got %d, want %d", i, got, step.want)
		}
	}
	if b.expire(now); b.spread(b.partition(1).owner, charge{"a", 1}) != 0 || len(b.given) != 1 {
		t.Errorf("the books still hold %v", b.given)
	}
}

func TestPayloadsAreCopiedUntilEveryDelivererCanDoWithout(t *testing.T) {
	b, now := newBooks(), time.Now()
	b.report(&record.Load{Deliverer: 1, Read: map[int32]int64{0: 0}, ReadsCarried: true}, now)
	if b.allReadCarried(0) || b.allReadCarried(2) {
		t.Error("a partition whose owner makes no reports does not count")
	}
	if b.report(&record.Load{Deliverer: 2, Read: map[int32]int64{1: 0}}, now); b.allReadCarried(2) {
		t.Error("an older deliverer does not count")
	}
	if b.report(&record.Load{Deliverer: 3, Read: map[int32]int64{1: 0}, ReadsCarried: true}, now); !b.allReadCarried(2) {
		t.Error("its replacement changed nothing")
	}
	if b.report(&record.Load{Deliverer: 3, ReadsCarried: true}, now); b.allReadCarried(2) {
		t.Error("a partition that was given up still counts")
	}
}
