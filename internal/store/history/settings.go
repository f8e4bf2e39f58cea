package history

// Settings say how to reach ClickHouse.
type Settings struct {
	ClickHouseURL string `required:"" name:"clickhouse-url" help:"ClickHouse 25.8 or later, on its native port: clickhouse://user:password@host:9000/hookflume. Add ?secure=true for TLS."`
}
