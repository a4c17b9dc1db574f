package policytest

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

type deciding func(*policy.Query, policy.Cache) policy.Action

func (d deciding) Decide(q *policy.Query, c policy.Cache) policy.Action { return d(q, c) }

// A verdict keeps the suite's complaint to itself.
type verdict struct {
	testing.TB
	complaint string
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.complaint = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestSafeTellsGoodPoliciesFromBad(t *testing.T) {
	for want, decide := range map[string]deciding{
		"": func(*policy.Query, policy.Cache) policy.Action { return policy.Hold },
		"two ways": func(q *policy.Query, c policy.Cache) policy.Action {
			if rand.IntN(2) == 0 {
				return policy.Pass
			}
			return gateway.Policy{}.Decide(q, c)
		},
		"no neighbor has sent": func(q *policy.Query, c policy.Cache) policy.Action {
			answer, ok := c.Find(q.Key)
			if !ok {
				return policy.Learn
			}
			answer.Hits = []cachetable.Hit{{Payload: world.File{Name: "made up"}.Hit(0).Payload()}}
			c.Serve(answer)
			return policy.Answered
		},
	} {
		got := complaintAbout(t, decide)
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// complaintAbout returns why Safe fails a policy, or "" if it passes.
func complaintAbout(t *testing.T, p policy.Policy) string {
	v := &verdict{TB: t}
	done := make(chan struct{})
	go func() {
		defer close(done)
		Safe(v, func() policy.Policy { return p })
	}()
	<-done
	return v.complaint
}

// inventing embeds a built-in policy, and so inherits its other methods.
type inventing struct{ gateway.Policy }

func (inventing) Decide(*policy.Query, policy.Cache) policy.Action {
	return [2]policy.Action{policy.Pass, policy.Withhold}[rand.IntN(2)]
}

func TestSafeRunsTheAuthorsDecideAndNotAnEmbeddedOne(t *testing.T) {
	if got := complaintAbout(t, inventing{}); !strings.Contains(got, "two ways") {
		t.Errorf("got %q", got)
	}
}
