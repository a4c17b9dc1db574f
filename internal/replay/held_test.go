package replay

import (
	"fmt"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func withholding(policy string) stats.Setup {
	o := policies.Defaults()
	o.Withhold = true
	return kit.Must(policies.Setup(engine.Forward, policy, "safe", kit.Must(engine.Profile("safe")), o))
}

// The second neighbor's turn is from 1 s to 2 s. Whether the third is asked depends on how long
// the second really took, counted from when its copy would have left.
func TestHitsOfAHeldQueryTakeAsLongAsTheyDid(t *testing.T) {
	for took, wantAsked := range map[time.Duration]uint64{500 * time.Millisecond: 2, 1500 * time.Millisecond: 3} {
		on := new(tape)
		var neighbors []*conversation
		for i := range 3 {
			neighbors = append(neighbors, newConversation(fmt.Sprint("10.0.0.1:", i+1), fmt.Sprintf("192.0.2.%d:6346", i+1), on))
		}
		for _, answers := range []int{0, 0, 1} {
			neighbors[answers].say(1, kit.Hit(1, "which ranks it"))
		}
		for _, n := range neighbors {
			n.say(0, kit.Query(2, "song"))
		}
		on.elapsed += took
		neighbors[1].say(1, kit.Hit(2, "song"))
		r := kit.Must(replayWith(t, Options{Setups: []stats.Setup{withholding("superpeer")}}, pcap(on.segments)))
		if run := r.Runs[0]; run.Queries.ToOutside != wantAsked || run.Checks.Held != 2 || *run.Success != 1 {
			t.Errorf("an answer in %v: %+v", took, run)
		}
	}
}

func TestSearchInTurnSavesQueriesAndKeepsItsSuccess(t *testing.T) {
	r := kit.Must(replayWith(t, Options{Setups: []stats.Setup{withholding("uic"), withholding("superpeer"), withholding("dicas")}}, pcap(recording(t, "mixed-mesh.pcap"))))
	flooding, inTurn, byGroup := r.Runs[0], r.Runs[1], r.Runs[2]
	if inTurn.Queries.ToOutside >= flooding.Queries.ToOutside || *inTurn.Success < 0.99 || *inTurn.Recall >= *flooding.Recall {
		t.Errorf("%+v against %+v", inTurn, flooding)
	}
	if byGroup.Cache.Withheld == 0 || *byGroup.Success >= *inTurn.Success {
		t.Errorf("withholding with no fall-back shows no cost: %+v", byGroup)
	}
}
