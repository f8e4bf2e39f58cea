<!-- The user of the history dashboard. It cannot read payloads or receivers' answers. -->
<clickhouse>
  <users>
    <grafana>
      <password from_env="GRAFANA_PASSWORD"/>
      <networks><ip>::/0</ip></networks>
      <grants>
        <query>GRANT SELECT ON hookflume.attempts_hourly</query>
        <query>GRANT SELECT(tenant, endpoint_id, delivery_id, event_type, attempt, attempted_at, status_code, outcome, error_kind, error, published_at, ladder) ON hookflume.attempts</query>
      </grants>
    </grafana>
  </users>
</clickhouse>
