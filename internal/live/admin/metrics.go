package admin

import "github.com/prometheus/client_golang/prometheus"

// A metric's name and labels are a promise to users. Label values come from
// small fixed sets or the configuration, never from the network.
type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func counter(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc("gwproxy_"+name+"_total", help, labels, nil), prometheus.CounterValue}
}

func gauge(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc("gwproxy_"+name, help, labels, nil), prometheus.GaugeValue}
}

func perRun(labels ...string) []string { return append([]string{"mode", "policy"}, labels...) }

var (
	healthy       = gauge("healthy", "1 while /healthz answers 200.")
	build         = gauge("build_info", "Always 1; the label is the version.", "version")
	failsOpen     = gauge("fails_open", "1 if new connections route normally should the process die or freeze.")
	method        = gauge("intercept_info", "Always 1; the label is how connections are intercepted.", "method")
	interfaces    = gauge("intercept_interfaces", "Inside interfaces that are being watched.")
	handshakes    = counter("inline_handshakes", "With inline: connections that began as Gnutella, by what became of them.", "outcome")
	reloadOK      = gauge("reload_ok", "0 if the last reload failed, so that older settings are in force.")
	upgradeOK     = gauge("upgrade_ok", "0 if the last upgrade failed, so that this process went on.")
	earlier       = gauge("earlier_processes", "Processes from before an upgrade that still carry links. No other metric counts their traffic.")
	earlierActive = gauge("earlier_connections", "Connections that those processes carry.")
	repairs       = counter("rule_repairs", "Times that our firewall rules or tc filters were missing or changed, and were put back.")
	logDropped    = counter("log_lines_dropped", "Log lines that were lost because nobody read them.")
	limit         = gauge("connections_limit", "The most connections carried at once.")
	active        = gauge("connections_active", "Connections being carried.")
	connections   = counter("connections", "Connections by what they spoke. Only gnutella is cached.", "protocol")
	failures      = counter("connection_failures", "Connections that the proxy refused or cut.", "cause")
	frames        = counter("frames", "Frames that arrived on Gnutella links.", "direction", "type")

	captured = counter("capture_packets", "With watch: packets that were read.")
	dropped  = counter("capture_dropped_packets", "With watch: packets that the kernel had no room for. Raise --buffer.")
	unread   = counter("capture_unread_packets", "With watch: packets that could not be decoded.", "cause")

	storeUp     = gauge("store_up", "With --store: 0 while it is down, slow or unusable, and the gateway is on its own.")
	storeEvents = counter("store_events", "With --store: lookups by result, answers published or dropped, and faults.", "event")

	wireSaving          = gauge("wire_saving", "The share of the links' bytes that the cache keeps off the WAN, since the start.", perRun()...)
	wireBytes           = counter("wire_bytes", "The links' TCP payload on the WAN, both ways, with the cache. A shadow works it out.", perRun()...)
	wireUncachedBytes   = counter("wire_uncached_bytes", "The same without the cache. A caching gateway estimates it.", perRun()...)
	wirePackets         = counter("wire_packets", "The packets that carry wire_bytes.", perRun()...)
	wireUncachedPackets = counter("wire_uncached_packets", "The packets that carry wire_uncached_bytes.", perRun()...)

	queries  = counter("queries", "Queries by where they came from or went.", perRun("leg")...)
	hits     = counter("hits", "QueryHit messages by where they came from or went, served ones included.", perRun("leg")...)
	lookups  = counter("cache_lookups", "Queries in a cached direction, by outcome.", perRun("outcome")...)
	bypasses = counter("cache_bypasses", "The lookups with outcome bypass, by reason.", perRun("reason")...)
	removals = counter("cache_removals", "Entries that left the cache. If many are evicted, raise its limits.", perRun("reason")...)

	// A gauge, since a shadow's saving falls when served hits outweigh real ones.
	saved     = gauge("wan_saved_bytes", "Frames kept off the WAN so far, at their uncompressed size.", perRun()...)
	recall    = gauge("recall", "With --shadow: the share of the results that askers got which they would still get.", perRun()...)
	success   = gauge("success", "With --shadow: the share of the searches with a result that would still get one.", perRun()...)
	precision = gauge("precision", "With --shadow: the share of what askers would get that the network returned.", perRun()...)

	estimatedRecall = gauge("estimated_recall", "The share of results kept since the start, by the cache's comparisons with the network.", perRun()...)
	recentRecall    = gauge("estimated_recall_recent", "The same for the latest traffic.", perRun()...)
	targetRecall    = gauge("recall_target", "The value of --recall, unless that is off.", perRun()...)
	checks          = counter("cache_checks", "Rechecks, comparisons and those that found results missing; repeats that joined a pending answer and those that went out after all; queries that the policy held.", perRun("event")...)
	distrusted      = gauge("distrusted_neighbors", "Linked neighbors whose answers are not cached, because most of their results are new each time.", perRun()...)

	storedEntries = gauge("cache_entries", "Entries in the cache, empty ones included.", perRun()...)
	storedHits    = gauge("cache_stored_hits", "QueryHit messages in the cache.", perRun()...)
	storedBytes   = gauge("cache_bytes", "Memory charged to the cache.", perRun()...)
	bytesLimit    = gauge("cache_bytes_limit", "The value of --cache-size.")
)

// collector reads the gateway at each scrape, so the metrics and /api/stats
// cannot disagree.
type collector struct{ gateway Gateway }

// Describe names nothing, since some metrics appear only with traffic.
func (c collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	emit := func(m metric, value float64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
	}
	emitEach := func(m metric, counts map[string]uint64, labels ...string) {
		for name, n := range counts {
			emit(m, float64(n), append(labels, name)...)
		}
	}
	report := c.gateway.Status()
	emit(build, 1, report.Version)
	emit(healthy, truth(report.Healthy))
	emit(failsOpen, truth(report.FailsOpen))
	emit(method, 1, report.Intercept)
	emit(interfaces, float64(len(report.Interfaces)))
	if report.Inline != nil {
		emitEach(handshakes, report.Inline.Handshakes)
	}
	emit(reloadOK, truth(report.ReloadOK))
	emit(upgradeOK, truth(report.UpgradeProblem == ""))
	emit(earlier, float64(len(report.Earlier)))
	emit(earlierActive, float64(report.earlierConnections()))
	emit(bytesLimit, float64(report.CacheLimits.Bytes))
	emit(repairs, float64(report.Repairs))
	emit(logDropped, float64(report.LogDropped))
	emit(active, float64(report.Active))
	emit(limit, float64(report.Limit))
	emitEach(failures, report.Failures)
	if c := report.Capture; c != nil {
		emit(captured, float64(c.Packets))
		emit(dropped, float64(c.Dropped))
		for cause, n := range c.Unread {
			emit(unread, float64(n), string(cause))
		}
	}
	if report.Store != nil {
		emit(storeUp, truth(report.Store.Up))
		emitEach(storeEvents, report.Store.Events)
	}
	emitEach(connections, report.Connections.ByName())
	emitEach(frames, report.Frames.Outbound.ByName(), "outbound")
	emitEach(frames, report.Frames.Inbound.ByName(), "inbound")
	for _, r := range report.Runs {
		emit(wireBytes, float64(r.Wire.Bytes), r.Mode, r.Policy)
		emit(wireUncachedBytes, float64(r.Wire.UncachedBytes), r.Mode, r.Policy)
		emit(wirePackets, float64(r.Wire.Packets), r.Mode, r.Policy)
		emit(wireUncachedPackets, float64(r.Wire.UncachedPackets), r.Mode, r.Policy)
		emitEach(queries, r.Queries.ByName(), r.Mode, r.Policy)
		emitEach(hits, r.Hits.ByName(), r.Mode, r.Policy)
		emitEach(lookups, r.Cache.ByName(), r.Mode, r.Policy)
		emitEach(bypasses, r.Bypassed, r.Mode, r.Policy)
		emitEach(removals, r.Removed, r.Mode, r.Policy)
		emit(saved, float64(r.WANBytesSaved), r.Mode, r.Policy)
		emitEach(checks, r.Checks.ByName(), r.Mode, r.Policy)
		for m, share := range map[metric]*float64{
			wireSaving: r.Wire.Saving(), recall: r.Recall, precision: r.Precision, success: r.Success,
			estimatedRecall: r.EstimatedRecall, recentRecall: r.Checks.RecentRecall, targetRecall: r.Checks.TargetRecall,
		} {
			if share != nil {
				emit(m, *share, r.Mode, r.Policy)
			}
		}
		emit(distrusted, float64(len(r.Distrusted)), r.Mode, r.Policy)
		emit(storedEntries, float64(r.Stored.Entries), r.Mode, r.Policy)
		emit(storedHits, float64(r.Stored.Hits), r.Mode, r.Policy)
		emit(storedBytes, float64(r.Stored.Bytes), r.Mode, r.Policy)
	}
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
