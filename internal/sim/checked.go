package sim

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

// livingTrials are the safe profile's on the living load. All but one are in forward mode.
type livingTrials struct {
	byPolicy []*trial
	jump     *trial
	both     *trial
}

func newLivingTrials(t *traffic) (l livingTrials) {
	with := func(policy string, jump float64) *trial {
		return &trial{mode: engine.Forward, policy: policy, profile: "safe", load: living{t, jump}}
	}
	for _, name := range policies.Names() {
		l.byPolicy = append(l.byPolicy, with(name, 1))
	}
	l.jump = with(policies.Default, t.run.Parameters["jump"])
	l.both = with(policies.Default, 1)
	l.both.mode = engine.Both
	return l
}

func (l livingTrials) all() []*trial { return append(slices.Clone(l.byPolicy), l.jump, l.both) }

// best is the policy that cuts the most among those that keep the recall, or else the one
// that keeps the most.
func (l livingTrials) best() *trial {
	rules, _ := engine.Profile("safe")
	return slices.MaxFunc(l.byPolicy, func(a, b *trial) int {
		x, y := a.measured(), b.measured()
		return cmp.Or(cmp.Compare(min(x.recall(), rules.Recall), min(y.recall(), rules.Recall)), cmp.Compare(x.cut(), y.cut()))
	})
}

// aroundJump returns the time before churn jumps, and the first and last third of the time after.
func (l livingTrials) aroundJump() (before, at, after span) {
	const jumpsAt, third = trialSteps / 2, trialSteps / 6
	return l.jump.between(0, jumpsAt), l.jump.between(jumpsAt, jumpsAt+third), l.jump.between(trialSteps-third, trialSteps)
}

func (l livingTrials) report(r *Run) {
	figures := func(name, whose string, s span) {
		r.share(name+"_bytes_saved", whose+": bytes of queries and hits saved", s.bytesSaved())
		r.share(name+"_wan_query_cut", whose+": outbound queries cut", s.cut())
		r.share(name+"_recall", whose+": recall", s.recall())
		r.share(name+"_estimated_recall", whose+": the cache's estimate of it", s.estimatedRecall())
	}
	usual := l.byPolicy[slices.Index(policies.Names(), policies.Default)]
	figures("default", "living load, the default policy", usual.measured())
	figures("best", "living load, the best policy", l.best().measured())
	figures("both", "living load, the default policy in both modes", l.both.measured())
	for _, t := range l.byPolicy {
		if t != usual {
			figures("living_"+t.policy, "living load, "+t.policy, t.measured())
		}
	}
	before, at, after := l.aroundJump()
	figures("before_jump", "before churn jumps", before)
	figures("at_jump", "just after it jumps", at)
	figures("after_jump", "long after it jumps", after)
	r.Notes = append(r.Notes,
		fmt.Sprintf("The best policy is %s. The figures on a jump in churn are the default policy's: before it, and in the first and last third of the time after.", l.best().policy))

	lost := func(recall func(span) float64) func(span) float64 {
		return func(s span) float64 { return 1 - recall(s) }
	}
	minutes := chart.Axis{Title: "minutes"}
	r.Charts = append(r.Charts, chart.Chart{
		Title: "Living load: outbound queries cut", X: minutes, Y: shareAxis("cut"),
		Series: []chart.Series{
			{Name: "default", Points: usual.overTime(span.cut)}, {Name: "best", Points: l.best().overTime(span.cut)},
			{Name: "default, churn jumps", Points: l.jump.overTime(span.cut)},
		},
	}, chart.Chart{
		Title: "Results lost as churn jumps", X: minutes, Y: chart.Axis{Title: "share of results", Unit: chart.Share},
		Series: []chart.Series{
			{Name: "true", Points: l.jump.overTime(lost(span.recall))},
			{Name: "the cache's estimate", Points: l.jump.overTime(lost(span.estimatedRecall))},
		},
	})
}
