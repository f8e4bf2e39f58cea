package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// KeySettings hold the keys that encrypt endpoints' secrets, custom headers and the credentials in their URLs.
type KeySettings struct {
	MasterKey       string   `required:"" help:"Key that encrypts endpoint secrets in Postgres. Generate one with: openssl rand -hex 32"`
	OtherMasterKeys []string `help:"Additional keys to decrypt with while you rotate the master key."`
}

// ErrWrongMasterKey means that the stored secrets are sealed under a key that the program does not have.
var ErrWrongMasterKey = errors.New("the master key is not the one that encrypted this database's secrets: " +
	"set HOOKFLUME_MASTER_KEY to that key, or add it to HOOKFLUME_OTHER_MASTER_KEYS")

const keyCheckContext = "key check"

// Keyring checks the keys against the database. The first program to ask decides the database's key, and
// seals the URLs that an earlier release stored in clear.
func (s *Store) Keyring(ctx context.Context, settings KeySettings) (*keyring.Keyring, error) {
	keys, err := s.checkedKeys(ctx, settings, `UPDATE installation SET key_check = coalesce(key_check, $1) RETURNING key_check`)
	if err != nil {
		return nil, err
	}
	if err := s.sealURLs(ctx, keys); err != nil {
		return nil, fmt.Errorf("encrypt the credentials in stored URLs: %w", err)
	}
	s.keys.Store(keys)
	return keys, nil
}

// CheckKeys is the check that Keyring makes, and changes nothing. Any key fits a database that has none yet.
func (s *Store) CheckKeys(ctx context.Context, settings KeySettings) error {
	_, err := s.checkedKeys(ctx, settings, `SELECT coalesce(key_check, $1) FROM installation`)
	return err
}

// checkedKeys returns the keys if they open what the query returns. The query is given the check of these keys.
func (s *Store) checkedKeys(ctx context.Context, settings KeySettings, query string) (*keyring.Keyring, error) {
	keys, err := keyring.New(settings.MasterKey, settings.OtherMasterKeys)
	if err != nil {
		return nil, err
	}
	var check []byte
	if err := s.pool.QueryRow(ctx, query, keyCheck(keys)).Scan(&check); err != nil {
		return nil, fmt.Errorf("check the master key: %w", err)
	}
	if _, err := keys.Open(check, keyCheckContext); err != nil {
		return nil, ErrWrongMasterKey
	}
	return keys, nil
}

func keyCheck(keys *keyring.Keyring) []byte {
	return keys.Seal([]byte(keyCheckContext), keyCheckContext)
}

// sealURLs leaves the configuration's version alone: instances of the earlier release that still run would read the
// masked URLs again, and send to them. Each write is conditional and stands alone, so several programs can run it at once.
func (s *Store) sealURLs(ctx context.Context, keys *keyring.Keyring) error {
	const read = `
		SELECT id, url FROM (SELECT id, url FROM endpoints UNION SELECT endpoint_id, url FROM ended_epochs) AS stored
		WHERE (id, url) > ($1, $2) AND url ~ '[@?#]' ORDER BY id, url LIMIT 10000`
	// The outbox keeps only the masked URL, and takes the rest from the endpoint.
	const write = `
		WITH outbox AS (UPDATE ended_epochs SET url = $3 WHERE endpoint_id = $1 AND url = $2)
		UPDATE endpoints SET url = $3, sealed_url = $4 WHERE id = $1 AND url = $2`
	type stored struct {
		ID  uuid.UUID
		URL string
	}
	for after := (stored{}); ; {
		rows, _ := s.pool.Query(ctx, read, after.ID, after.URL)
		page, err := pgx.CollectRows(rows, pgx.RowToStructByPos[stored])
		if err != nil || len(page) == 0 {
			return err
		}
		for _, after = range page {
			e := endpoint.Endpoint{ID: after.ID}
			if e.SealURL(keys, after.URL); e.URL == after.URL {
				continue
			}
			if _, err := s.pool.Exec(ctx, write, e.ID, after.URL, e.URL, e.SealedURL); err != nil {
				return err
			}
		}
	}
}

// Reseal moves all credentials to the current master key, a page to a transaction, and reports how many it moved.
func (s *Store) Reseal(ctx context.Context, keys *keyring.Keyring) (int, error) {
	moved := 0
	for after, more := uuid.Nil, true; more; {
		err := s.change(ctx, func(tx pgx.Tx, version int64) error {
			rows, _ := tx.Query(ctx, `SELECT id, url, sealed_url, credentials FROM endpoints WHERE id > $1 AND NOT deleted ORDER BY id LIMIT 500`, after)
			page, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (e endpoint.Endpoint, err error) {
				err = row.Scan(&e.ID, &e.URL, &e.SealedURL, &e.Sealed)
				return e, err
			})
			if more = len(page) > 0; err != nil || !more {
				return err
			}
			after = page[len(page)-1].ID
			var updates pgx.Batch
			for _, e := range page {
				if keys.IsCurrent(e.Sealed) && (len(e.SealedURL) == 0 || keys.IsCurrent(e.SealedURL)) {
					continue
				}
				credentials, err := e.Open(keys)
				if err != nil {
					return err
				}
				if err := e.Seal(keys, credentials); err != nil {
					return err
				}
				updates.Queue(`UPDATE endpoints SET url = $2, sealed_url = $3, credentials = $4, version = $5 WHERE id = $1`,
					e.ID, e.URL, e.SealedURL, e.Sealed, version)
			}
			if moved == 0 && updates.Len() > 0 {
				// A rotation that is cut short has changed something too.
				if err := note(ctx, tx, Change{Action: "master_key.rotation_started", Target: Installation}); err != nil {
					return err
				}
			}
			moved += updates.Len()
			return tx.SendBatch(ctx, &updates).Close()
		})
		if err != nil {
			return moved, fmt.Errorf("reseal credentials: %w", err)
		}
	}
	return moved, s.change(ctx, func(tx pgx.Tx, _ int64) error {
		if _, err := tx.Exec(ctx, `UPDATE installation SET key_check = $1`, keyCheck(keys)); err != nil {
			return err
		}
		return note(ctx, tx, Change{Action: "master_key.rotated", Target: Installation})
	})
}
