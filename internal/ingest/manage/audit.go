package manage

import (
	"cmp"
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// AuditEntry says who changed what, and AuditQuery picks entries.
type (
	AuditEntry = postgres.AuditEntry
	AuditQuery = postgres.AuditQuery
)

// maxTarget is the longest name of a topic, which is the longest target.
const maxTarget = 249

// Acting makes the caller the actor of the changes that are made with the context.
func (c *Caller) Acting(ctx context.Context) context.Context { return postgres.ActingAs(ctx, c.actor) }

// AuditLog lists the entries of the query's tenant, or all if it has none.
func (s *Service) AuditLog(ctx context.Context, q AuditQuery, r PageRequest) (Page[AuditEntry], error) {
	err := cmp.Or(checkText("tenant", q.Tenant, maxName), checkText("actor", q.Actor, maxName),
		checkText("action", q.Action, maxName), checkText("target", q.Target, maxTarget))
	if err != nil {
		return Page[AuditEntry]{}, err
	}
	page, err := s.parts.Store.AuditLog(ctx, q, bounded(r))
	return page, s.failed(monitor.Postgres, "entry", err)
}

// noteRecovery logs a recovery before it writes to Kafka, with which Postgres shares no transaction.
func (s *Service) noteRecovery(ctx context.Context, tenant, action string, target uuid.UUID) error {
	return s.failed(monitor.Postgres, "entry", s.parts.Store.Note(ctx, postgres.Change{Tenant: tenant, Action: action, Target: target.String()}))
}

// expireAuditLog applies the retention until ctx ends.
func (s *Service) expireAuditLog(ctx context.Context) {
	retention := time.Duration(s.settings.AuditRetention)
	expire := func(ctx context.Context) error { return s.parts.Store.ExpireAuditLog(ctx, retention) }
	for s.parts.Runtime.Retry(ctx, monitor.Postgres, "expire the audit log", expire) == nil {
		if !monitor.Sleep(ctx, min(retention, time.Hour)) {
			return
		}
	}
}
