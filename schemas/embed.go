// Package schemas holds Hookflume's contracts as files, and embeds the migrations for the programs that apply them.
package schemas

import "embed"

//go:generate protoc --go_out=.. --go_opt=module=github.com/hookflume/hookflume records.proto

// Postgres holds postgres/*.sql.
//
//go:embed postgres/*.sql
var Postgres embed.FS

// ClickHouse holds clickhouse/*.sql.
//
//go:embed clickhouse/*.sql
var ClickHouse embed.FS
