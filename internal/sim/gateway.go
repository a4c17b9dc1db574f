package sim

import (
	"cmp"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

var gatewayExperiment = Experiment{
	Name: "gateway", Title: "Forward against reverse caching at a gateway", WritesCapture: true, run: runGateway,
	Paper: "forward and reverse query caching at the gateway, 9th International Workshop on Web Content Caching and Distribution (WCW 2004)",
	Parameters: []Parameter{
		count("servents", 8, 8, 1, 200, "inside servents"),
		number("links", 2.7, 1, 32, "links of each servent, on average"),
		count("queries", 1_500_000, 40_000, 1, 1e8, "queries an hour from outside"),
		number("last-hop", 0.57, 0.05, 0.8, "share of them with TTL 1"),
		number("minutes", 60, 1, 1e4, "time measured"),
		number("warm-up", 30, 0, 1e4, "minutes before that"),
		count("files", 1_000_000, 25_000, 10, 1e8, "files that are searched for"),
		number("holding", 0.007, 0, 0.1, "chance that a host has a given file"),
		number("skew", 0, 0, 3, "Zipf exponent of the files' popularity; 0 calibrates it"),
		count("leaves", 30, 30, 0, 300, "living load: leaves of each ultrapeer"),
		number("stay", 60, 1, 1e6, "living load: minutes that a host or a link stays, on average"),
		number("share", 600, 1, 1e6, "living load: minutes after which a host replaces a file"),
		number("duplicates", 0.05, 0, 1, "living load: share of queries that come again by the same link, and again by any"),
		number("mesh", 1, 0, 8, "living load: links from a neighbor to other possible neighbors, on average"),
		number("throttling", 0.5, 0, 1, "living load: share of ultrapeers that drop a text that they have just seen"),
		count("last-hop-qrp", 0, 0, 0, 1, "living load: 1 if the inside servents, unlike the paper's, route a last hop by QRP"),
		number("jump", 10, 1, 1000, "living load: factor by which churn jumps, in the runs that show self-correction"),
	},
}

const paperForwardMissRatio = 0.580

func paperLifetime(rules *engine.Rules) {
	paper, _ := engine.Profile("paper")
	rules.SetLifetime(paper.Lifetime)
}

func queriesIn(r stats.Run) uint64      { return r.Queries.FromOutside }
func queriesRelayed(r stats.Run) uint64 { return r.Queries.FromInside }
func queriesOut(r stats.Run) uint64     { return r.Queries.ToOutside }
func hitsIn(r stats.Run) uint64         { return r.Hits.FromOutside }
func hitsOut(r stats.Run) uint64        { return r.Hits.ToOutside }

func runGateway(r *Run) error {
	left := r.calibrate("forward_miss_ratio", paperForwardMissRatio, func(skew, share float64) float64 {
		tr := trial{mode: engine.Forward, policy: policies.Default, profile: "paper"}
		tr.play(r, newTraffic(r, skew), share)
		return tr.measured().missRatio()
	})
	r.Notes = append(r.Notes, "Figures from default_ on are of the living load. The others are of the paper's plain one, where hosts keep their files, so recall shows only what the rules lose.",
		"The paper's figures and reach_ use the paper's profile. safe_reach_ uses safe with --lifetime 30m.")
	traffic := newTraffic(r, r.Parameters["skew"])
	if r.CaptureOnly {
		return traffic.writeCapture(left)
	}
	forward := &trial{mode: engine.Forward, policy: policies.Default, profile: "paper"}
	reverse := &trial{mode: engine.Reverse, policy: policies.Default, profile: "paper"}
	safe := &trial{mode: engine.Forward, policy: policies.Default, profile: "safe"}
	reach := &trial{mode: engine.Forward, policy: "reach", profile: "paper"}
	safeReach := &trial{mode: engine.Forward, policy: "reach", profile: "safe", change: paperLifetime}
	life := newLivingTrials(traffic)
	trials := append(life.all(), reach, safeReach, forward, reverse, safe)
	var err error
	inParallel(len(trials)+1, func(i int) {
		if share := left / float64(len(trials)+1); i < len(trials) {
			trials[i].play(r, cmp.Or(trials[i].load, load(traffic)), share)
		} else if r.Capture != nil {
			err = traffic.writeCapture(share)
		}
	})

	out, in := forward.measured(), reverse.measured()
	r.share("forward_miss_ratio", "forward: miss ratio", out.missRatio(), paperForwardMissRatio)
	r.share("reverse_miss_ratio", "reverse: miss ratio", in.missRatio(), 0.561)
	r.share("forward_hit_saving", "forward: hits kept off the WAN", 1-ratio(out.of(hitsIn), out.of(hitsOut)), 0.416)
	r.share("reverse_hit_saving", "reverse: hits kept off the WAN", 1-ratio(in.of(hitsIn), in.of(hitsOut)), 0.466)
	r.share("forward_wan_query_cut", "forward: outbound queries cut", out.cut(), 0.452)
	r.share("reverse_recall", "reverse: recall", reverse.whole().recall())
	r.share("safe_wan_query_cut", "safe profile: outbound queries cut", safe.measured().cut())
	r.share("safe_recall", "safe profile: recall", safe.whole().recall())
	r.share("reach_wan_query_cut", "reach: outbound queries cut", reach.measured().cut())
	r.share("reach_recall", "reach: recall", reach.whole().recall())
	r.share("safe_reach_wan_query_cut", "reach, safe at the paper's 30 minutes: outbound queries cut", safeReach.measured().cut())
	r.share("safe_reach_recall", "reach, safe at the paper's 30 minutes: recall", safeReach.whole().recall())

	// Table 1's identities, each as measured over predicted.
	others := 0.0
	for _, siblings := range traffic.siblings {
		others += float64(len(siblings)) / float64(len(traffic.siblings))
	}
	relayed := (out.of(queriesIn) - in.of(func(r stats.Run) uint64 { return r.Cache.Bypass })) * others
	r.amount("table1_relayed_queries", "relayed queries, against the paper's formula", ratio(out.of(queriesRelayed), relayed), 1)
	r.amount("table1_forward_outbound_queries", "forward: outbound queries, against its formula", ratio(out.of(queriesOut), relayed*out.missRatio()), 1)
	r.amount("table1_reverse_outbound_queries", "reverse: outbound queries, against its formula", ratio(in.of(queriesOut), relayed*in.missRatio()), 1)
	r.amount("table1_hits_to_outside", "hits to the outside, reverse against forward", ratio(in.of(hitsOut), out.of(hitsOut)), 1)
	r.amount("hits_per_relayed_query", "hits for each relayed query", ratio(out.of(hitsOut), out.of(queriesRelayed)), 0.069)

	r.Charts = []chart.Chart{{
		Title: "Miss ratio over time", X: chart.Axis{Title: "minutes"}, Y: shareAxis("miss ratio"),
		Series: []chart.Series{
			{Name: "forward", Points: forward.overTime(span.missRatio)}, {Name: "reverse", Points: reverse.overTime(span.missRatio)},
			{Name: "forward, safe", Points: safe.overTime(span.missRatio)}, {Name: "reach", Points: reach.overTime(span.missRatio)},
			{Name: "reach, safe at the paper's lifetime", Points: safeReach.overTime(span.missRatio)},
		},
	}}
	life.report(r)
	return err
}
