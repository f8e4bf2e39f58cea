package servers

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"html"
	"os"
	"strings"
)

// The library's own pools have two threads each, so that one slow view refresh
// could hold up merges.
const clickHouseConfig = `<clickhouse>
  <users_config>users.xml</users_config>
  <timezone>UTC</timezone>
  <logger><console>1</console></logger>
  <background_pool_size>16</background_pool_size>
  <background_common_pool_size>4</background_common_pool_size>
  <background_schedule_pool_size>16</background_schedule_pool_size>
</clickhouse>
`

// The engine signs itself in as default with no password, and so could anyone
// on this machine. That user can only open the ports.
const clickHouseUsers = `<clickhouse>
  <profiles><default/></profiles>
  <quotas><default/></quotas>
  <users>
    <default>
      <password/>
      <grants>
        <query>GRANT SYSTEM LISTEN ON *.*</query>
      </grants>
    </default>
    <hookflume>
      <password_sha256_hex>%[1]x</password_sha256_hex>
      <access_management>1</access_management>
    </hookflume>
    <reader>
      <password_sha256_hex>%[1]x</password_sha256_hex>
      <grants><query>GRANT SELECT ON system.one</query>%[2]s</grants>
    </reader>
  </users>
</clickhouse>
`

func writeClickHouseConfig(f *folder, readerGrants []string) error {
	var grants strings.Builder
	for _, grant := range readerGrants {
		fmt.Fprintf(&grants, "<query>%s</query>", html.EscapeString(grant))
	}
	users := fmt.Appendf(nil, clickHouseUsers, sha256.Sum256([]byte(f.state.Password)), grants.String())
	return errors.Join(
		os.WriteFile(f.path("config.xml"), []byte(clickHouseConfig), 0o600),
		os.WriteFile(f.path("users.xml"), users, 0o600))
}
