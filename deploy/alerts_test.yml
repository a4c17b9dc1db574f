# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="gwproxy"}', values: 1x30 0x30}
      - {series: gwproxy_healthy, values: 1x30 0x30}
      - {series: gwproxy_store_up, values: 1x30 0x30}
      - {series: gwproxy_reload_ok, values: 1x30 0x30}
      - {series: gwproxy_upgrade_ok, values: 1x30 0x30}
      - {series: gwproxy_recall_target, values: 0.99x60}
      - {series: gwproxy_estimated_recall_recent, values: 0.988x30 0.95x30}
      - {series: gwproxy_connections_limit, values: 100x60}
      - {series: gwproxy_connections_active, values: 50x30 90x30}
      - {series: gwproxy_rule_repairs_total, values: 0x30 1+1x30}
      - {series: 'gwproxy_inline_handshakes_total{outcome="taken"}', values: 0+1x60}
      - {series: 'gwproxy_inline_handshakes_total{outcome="late"}', values: 0x30 1+1x30}
      - {series: 'gwproxy_connection_failures_total{cause="limit"}', values: 0x30 1+1x30}
      - {series: 'gwproxy_connection_failures_total{cause="panic"}', values: 0x55 1x5}
    promql_expr_test:
      - {expr: count(ALERTS), eval_time: 29m, exp_samples: []}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 60m, exp_samples: [{labels: "{}", value: 11}]}
