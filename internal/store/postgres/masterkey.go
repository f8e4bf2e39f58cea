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

// KeySettings hold the keys that encrypt endpoints' secrets and custom headers.
type KeySettings struct {
	MasterKey       string   `required:"" help:"Encrypts endpoint secrets in Postgres. Make one with: openssl rand -hex 32"`
	OtherMasterKeys []string `help:"Further master keys that may decrypt, while the master key is being rotated."`
}

// ErrWrongMasterKey means that the stored secrets are sealed under a key that the program does not have.
var ErrWrongMasterKey = errors.New("the master key is not the one that sealed this database's secrets: " +
	"set HOOKFLUME_MASTER_KEY to that key, or add it to HOOKFLUME_OTHER_MASTER_KEYS")

const keyCheckContext = "key check"

// Keyring checks the keys against the database. The first program to ask decides the database's key.
func (s *Store) Keyring(ctx context.Context, settings KeySettings) (*keyring.Keyring, error) {
	keys, err := keyring.New(settings.MasterKey, settings.OtherMasterKeys)
	if err != nil {
		return nil, err
	}
	var check []byte
	err = s.pool.QueryRow(ctx, `UPDATE installation SET key_check = coalesce(key_check, $1) RETURNING key_check`,
		keys.Seal([]byte(keyCheckContext), keyCheckContext)).Scan(&check)
	if err != nil {
		return nil, fmt.Errorf("check the master key: %w", err)
	}
	if _, err := keys.Open(check, keyCheckContext); err != nil {
		return nil, ErrWrongMasterKey
	}
	return keys, nil
}

// Reseal moves all credentials to the current master key, a page to a transaction, and reports how many it moved.
func (s *Store) Reseal(ctx context.Context, keys *keyring.Keyring) (int, error) {
	moved := 0
	for after, more := uuid.Nil, true; more; {
		err := s.change(ctx, func(tx pgx.Tx, version int64) error {
			rows, _ := tx.Query(ctx, `SELECT id, credentials FROM endpoints WHERE id > $1 AND NOT deleted ORDER BY id LIMIT 500`, after)
			page, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (e endpoint.Endpoint, err error) {
				err = row.Scan(&e.ID, &e.Sealed)
				return e, err
			})
			if more = len(page) > 0; err != nil || !more {
				return err
			}
			after = page[len(page)-1].ID
			var updates pgx.Batch
			for _, e := range page {
				if keys.IsCurrent(e.Sealed) {
					continue
				}
				credentials, err := e.Open(keys)
				if err != nil {
					return err
				}
				if err := e.Seal(keys, credentials); err != nil {
					return err
				}
				updates.Queue(`UPDATE endpoints SET credentials = $2, version = $3 WHERE id = $1`, e.ID, e.Sealed, version)
			}
			moved += updates.Len()
			return tx.SendBatch(ctx, &updates).Close()
		})
		if err != nil {
			return moved, fmt.Errorf("reseal credentials: %w", err)
		}
	}
	_, err := s.pool.Exec(ctx, `UPDATE installation SET key_check = $1`, keys.Seal([]byte(keyCheckContext), keyCheckContext))
	return moved, err
}
