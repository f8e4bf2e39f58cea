package history

import (
	"cmp"
	"context"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/hookflume/hookflume/internal/store/reload"
)

// withFreshLogin gives each new connection the user and password that the URL's file holds now, if it came from one.
func withFreshLogin(url string) func(context.Context, int, *clickhouse.Options, clickhouse.Dial) (clickhouse.DialResult, error) {
	return func(ctx context.Context, id int, options *clickhouse.Options, dial clickhouse.Dial) (clickhouse.DialResult, error) {
		fresh := *options
		if now, err := parseURL(reload.Current("HOOKFLUME_CLICKHOUSE_URL", url)); err == nil {
			fresh.Auth.Username, fresh.Auth.Password = cmp.Or(now.Auth.Username, "default"), now.Auth.Password
		}
		return clickhouse.DefaultDialStrategy(ctx, id, &fresh, dial)
	}
}
