package history

import (
	"cmp"
	"context"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Server is what ClickHouse says of itself and of this user.
type Server struct {
	Version             string
	Now                 time.Time
	MayInsert, MayErase bool
}

// Describe changes nothing.
func (s *Store) Describe(ctx context.Context) (Server, error) {
	server, err := selectOne(ctx, s, `SELECT version(), now64()`, nil, func(rows driver.Rows) (server Server, err error) {
		err = rows.Scan(&server.Version, &server.Now)
		return server, err
	})
	if err != nil {
		return server, err
	}
	mayInsert, insertErr := selectOne(ctx, s, `CHECK GRANT INSERT ON delivery_log`, nil, scanValue[uint8])
	mayErase, eraseErr := selectOne(ctx, s, `CHECK GRANT ALTER DELETE ON event_log`, nil, scanValue[uint8])
	server.MayInsert, server.MayErase = mayInsert == 1, mayErase == 1
	return server, cmp.Or(insertErr, eraseErr)
}
