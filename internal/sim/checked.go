package sim

import (
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/policies"
)

// livingTrials are the safe profile's, on the living load.
type livingTrials struct{ byPolicy []*trial }

func newLivingTrials(t *traffic) (l livingTrials) {
	for _, name := range policies.Names() {
		l.byPolicy = append(l.byPolicy, &trial{mode: engine.Forward, policy: name, profile: "safe", load: living{t, 1}})
	}
	return l
}

func (l livingTrials) all() []*trial { return l.byPolicy }

func (l livingTrials) report(r *Run) {
	for _, t := range l.byPolicy {
		if t.policy == policies.Default {
			r.share("default_wan_query_cut", t.measured().cut())
			r.share("default_recall", t.measured().recall())
		}
	}
}
