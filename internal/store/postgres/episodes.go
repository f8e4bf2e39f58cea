package postgres

import (
	"context"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// EpisodeChange is the start of a suspension, or its end.
type EpisodeChange struct {
	EndpointID uuid.UUID
	Recovered  bool
}

// noteEpisodes compares the health of the endpoints in $1 with what has been announced, and puts the difference in the
// outbox. It goes by the stored rows alone, so it gives each notice once whoever reports, and however often.
const noteEpisodes = `
	WITH changed AS (
		SELECT h.endpoint_id, h.announced_at, h.suspended_at, h.last_success_at, h.consecutive_failures,
			coalesce(h.last_success_at > h.announced_at, false) AS recovered,
			h.suspended_at IS NOT NULL AS suspended
		FROM endpoint_health h JOIN endpoints e ON e.id = h.endpoint_id
		WHERE h.endpoint_id = ANY($1::uuid[]) AND h.announced_at IS DISTINCT FROM h.suspended_at AND h.resets = e.health_resets AND e.is_active
	), marked AS (
		UPDATE endpoint_health h SET announced_at = c.suspended_at
		FROM changed c WHERE h.endpoint_id = c.endpoint_id AND (c.recovered OR c.suspended)
	)
	INSERT INTO episodes (endpoint_id, suspended_at, recovered_at, failures)
	SELECT endpoint_id, announced_at, last_success_at, 0 FROM changed WHERE recovered
	UNION ALL SELECT endpoint_id, suspended_at, NULL, consecutive_failures FROM changed WHERE suspended
	ORDER BY 2
	RETURNING endpoint_id, recovered_at IS NOT NULL`

// DrainEpisodes empties the outbox of suspensions, a page at a time. A page stays in it if announce fails.
func (s *Store) DrainEpisodes(ctx context.Context, announce func(context.Context, []endpoint.Episode) error) error {
	return drain(ctx, s, announce, func(tx pgx.Tx) ([]endpoint.Episode, error) {
		rows, _ := tx.Query(ctx, `
			WITH taken AS (
				DELETE FROM episodes WHERE seq IN (SELECT seq FROM episodes ORDER BY seq LIMIT $1 FOR UPDATE SKIP LOCKED) RETURNING *)
			SELECT e.id, e.tenant, e.url, e.sealed_url, e.profile, p.spec, t.suspended_at, t.recovered_at, t.failures
			FROM taken t JOIN endpoints e ON e.id = t.endpoint_id LEFT JOIN profiles p ON p.name = e.profile ORDER BY t.seq`, outboxPage)
		return pgx.CollectRows(rows, func(row pgx.CollectableRow) (episode endpoint.Episode, err error) {
			var (
				e        endpoint.Endpoint
				spec     *profile.Spec
				failures int
			)
			err = row.Scan(&e.ID, &e.Tenant, &e.URL, &e.SealedURL, &e.Profile, &spec, &episode.SuspendedAt, (*optionalTime)(&episode.RecoveredAt), &failures)
			episode.EndpointID, episode.Tenant, episode.URL = e.ID, e.Tenant, s.wholeURL(&e)
			rule, _ := profile.Builtin(e.Profile)
			if err == nil && spec != nil {
				rule, err = profile.Derive(e.Profile, *spec)
			}
			if err == nil && rule != nil && episode.RecoveredAt.IsZero() {
				episode.Reason, episode.DisablesAt = fmt.Sprintf("%d %s in a row", failures, rule.DisableCounts), episode.SuspendedAt.Add(rule.DisableGrace)
			}
			return episode, err
		})
	})
}
