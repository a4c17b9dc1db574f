package sim

import (
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/policies"
	"github.com/gwproxy/gwproxy/internal/score"
	"github.com/gwproxy/gwproxy/internal/stats"
)

var gatewayExperiment = Experiment{
	Name: "gateway", Title: "Forward against reverse caching at a gateway", WritesCapture: true, run: runGateway,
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
	},
}

const paperForwardMissRatio = 0.580

// A trial is one cache on the gateway's traffic.
type trial struct {
	mode            engine.Mode
	policy, profile string
	paperLifetime   bool

	warm, end stats.Run // the counters after the warm-up, and at the end
	overTime  []chart.Point
}

func (t *traffic) try(share float64, tr *trial) {
	rules, _ := engine.Profile(tr.profile)
	if paper, _ := engine.Profile("paper"); tr.paperLifetime {
		rules.Lifetime = paper.Lifetime
	}
	setup, _ := policies.Setup(tr.mode, tr.policy, tr.profile, rules, policies.Defaults()) // the names are our own
	scorer := score.New([]stats.Setup{setup})
	var links []*score.Link
	for _, ends := range t.links {
		links = append(links, scorer.Open(ends))
	}
	minutes := func(m float64) time.Duration { return time.Duration(m * float64(time.Minute)) }
	warm, step := minutes(t.run.Parameters["warm-up"]), minutes(t.run.Parameters["warm-up"]+t.run.Parameters["minutes"])/30
	var last stats.Cache
	now, warmed, next := epoch, false, step
	t.play(share, func(link int, from engine.Side, f gnutella.Frame, at time.Time) {
		if now = at; !warmed && at.Sub(epoch) >= warm {
			tr.warm, warmed = scorer.Runs(at)[0], true
		}
		if at.Sub(epoch) >= next {
			c := scorer.Runs(at)[0].Cache
			tr.overTime = append(tr.overTime, chart.Point{X: next.Minutes(), Y: ratio(c.Miss-last.Miss, c.Cacheable()-last.Cacheable())})
			last, next = c, next+step
		}
		links[link].Frame(from, f, at)
	})
	tr.end = scorer.Runs(now)[0]
}

// of returns a counter's growth in the measured time.
func (t *trial) of(counter func(stats.Run) uint64) float64 {
	return float64(counter(t.end) - counter(t.warm))
}

func (t *trial) missRatio() float64 {
	return ratio(t.of(func(r stats.Run) uint64 { return r.Cache.Miss }), t.of(func(r stats.Run) uint64 { return r.Cache.Cacheable() }))
}

func (t *trial) recall() float64 {
	if t.end.Recall == nil {
		return 0
	}
	return *t.end.Recall
}

func queriesIn(r stats.Run) uint64      { return r.Queries.FromOutside }
func queriesRelayed(r stats.Run) uint64 { return r.Queries.FromInside }
func queriesOut(r stats.Run) uint64     { return r.Queries.ToOutside }
func hitsIn(r stats.Run) uint64         { return r.Hits.FromOutside }
func hitsOut(r stats.Run) uint64        { return r.Hits.ToOutside }

func runGateway(r *Run) error {
	left := r.calibrate("forward_miss_ratio", paperForwardMissRatio, func(skew, share float64) float64 {
		tr := trial{mode: engine.Forward, policy: policies.Default, profile: "paper"}
		newTraffic(r, skew).try(share, &tr)
		return tr.missRatio()
	})
	r.Notes = append(r.Notes, "The paper's figures and reach's use the paper's profile. Hosts keep their files, so recall shows only what the rules lose.")
	traffic := newTraffic(r, r.Parameters["skew"])
	if r.CaptureOnly {
		return traffic.writeCapture(left)
	}
	forward := &trial{mode: engine.Forward, policy: policies.Default, profile: "paper"}
	reverse := &trial{mode: engine.Reverse, policy: policies.Default, profile: "paper"}
	safe := &trial{mode: engine.Forward, policy: policies.Default, profile: "safe"}
	reach := &trial{mode: engine.Forward, policy: "reach", profile: "paper"}
	safeReach := &trial{mode: engine.Forward, policy: "reach", profile: "safe", paperLifetime: true}
	trials := []*trial{reach, safeReach, forward, reverse, safe}
	var err error
	inParallel(len(trials)+1, func(i int) {
		if share := left / float64(len(trials)+1); i < len(trials) {
			traffic.try(share, trials[i])
		} else if r.Capture != nil {
			err = traffic.writeCapture(share)
		}
	})

	cut := func(t *trial) float64 { return 1 - ratio(t.of(queriesOut), t.of(queriesRelayed)) }
	r.share("forward_miss_ratio", forward.missRatio(), paperForwardMissRatio)
	r.share("reverse_miss_ratio", reverse.missRatio(), 0.561)
	r.share("forward_hit_saving", 1-ratio(forward.of(hitsIn), forward.of(hitsOut)), 0.416)
	r.share("reverse_hit_saving", 1-ratio(reverse.of(hitsIn), reverse.of(hitsOut)), 0.466)
	r.share("forward_wan_query_cut", cut(forward), 0.452)
	r.share("reverse_recall", reverse.recall())
	r.share("safe_wan_query_cut", cut(safe))
	r.share("safe_recall", safe.recall())
	r.share("reach_wan_query_cut", cut(reach))
	r.share("reach_recall", reach.recall())
	r.share("safe_reach_wan_query_cut", cut(safeReach))
	r.share("safe_reach_recall", safeReach.recall())

	// Table 1's identities, each as measured over predicted.
	others := 0.0
	for _, siblings := range traffic.siblings {
		others += float64(len(siblings)) / float64(len(traffic.siblings))
	}
	relayed := (forward.of(queriesIn) - reverse.of(func(r stats.Run) uint64 { return r.Cache.Bypass })) * others
	r.amount("table1_relayed_queries", ratio(forward.of(queriesRelayed), relayed), 1)
	r.amount("table1_forward_outbound_queries", ratio(forward.of(queriesOut), relayed*forward.missRatio()), 1)
	r.amount("table1_reverse_outbound_queries", ratio(reverse.of(queriesOut), relayed*reverse.missRatio()), 1)
	r.amount("table1_hits_to_outside", ratio(reverse.of(hitsOut), forward.of(hitsOut)), 1)
	r.amount("hits_per_relayed_query", ratio(forward.of(hitsOut), forward.of(queriesRelayed)), 0.069)

	r.Charts = []chart.Chart{{
		Title: "Miss ratio over time", X: chart.Axis{Title: "minutes"}, Y: shareAxis("miss ratio"),
		Series: []chart.Series{
			{Name: "forward", Points: forward.overTime}, {Name: "reverse", Points: reverse.overTime},
			{Name: "forward, safe", Points: safe.overTime}, {Name: "reach", Points: reach.overTime},
			{Name: "reach, safe at the paper's lifetime", Points: safeReach.overTime},
		},
	}}
	return err
}
