# Prometheus alert rules. They assume that the scrape job is named gwproxy.
groups:
  - name: gwproxy
    rules:
      - alert: GwproxyDown
        expr: up{job="gwproxy"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: The gateway does not answer. Nothing is being cached.}
      - alert: GwproxyUnhealthy
        expr: gwproxy_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: The gateway takes no new connections. /healthz says why.}
      - alert: GwproxyPanicked
        expr: increase(gwproxy_connection_failures_total{cause="panic"}[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: A bug was caught. The log has its stack.}
      - alert: GwproxyRefusingConnections
        expr: rate(gwproxy_connection_failures_total{cause="limit"}[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: Connections are being reset at a limit.}
      - alert: GwproxyLeavingLinksUntaken
        expr: rate(gwproxy_inline_handshakes_total{outcome=~"declined|late|table_full|failed"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Links cross uncached because of a limit or a fault. gwproxy status says which.}
      - alert: GwproxyNearConnectionLimit
        expr: gwproxy_connections_active / gwproxy_connections_limit > 0.8
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 80% of the connections are in use.}
      - alert: GwproxyRulesKeepVanishing
        expr: increase(gwproxy_rule_repairs_total[1h]) > 3
        labels: {severity: warning}
        annotations: {summary: Another program keeps removing the firewall rules or tc filters.}
      - alert: GwproxyLosingResults
        # The cache aims just above its target, so this is twice the loss that is allowed.
        expr: 1 - gwproxy_estimated_recall_recent > 2 * (1 - gwproxy_recall_target)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: The cache finds that its answers lack results. Lower --lifetime or choose the gateway policy.}
      - alert: GwproxyAlone
        expr: gwproxy_store_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The fleet's store is down, slow or unusable. The gateway caches on its own."}
      - alert: GwproxyReloadFailed
        expr: gwproxy_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The configuration has an error, and a restart would fail."}
      - alert: GwproxyUpgradeFailed
        expr: gwproxy_upgrade_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A new process could not take over, so the old one goes on. gwproxy status says why."}
