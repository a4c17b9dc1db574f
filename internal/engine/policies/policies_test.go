package policies

import (
	"fmt"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/policytest"
)

var song = world.File{Name: "river-song"}

func newWorld(t testing.TB, name string, change func(*Options)) *world.World {
	o := Defaults()
	if change != nil {
		change(&o)
	}
	return world.New(t, kit.Must(Setup(engine.Both, name, "safe", kit.Must(engine.Profile("safe")), o)).Config)
}

func TestConformance(t *testing.T) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) { policytest.Run(t, func() policy.Policy { return offered[name](Defaults()) }) })
	}
}

func TestSlowSchemesAreSafeWithEveryMechanismAndASmallIndex(t *testing.T) {
	for _, name := range []string{"uic", "dicas", "superpeer", "locaware"} {
		for _, size := range []int{1, 3} {
			for _, withhold := range []bool{false, true} {
				t.Run(fmt.Sprint(name, "/", size, "/", withhold), func(t *testing.T) {
					o := Defaults()
					o.IndexSize, o.Withhold, o.Push, o.Search = size, withhold, true, dicas.Search{Select: true, KeepTTL: true}
					policytest.Safe(t, func() policy.Policy { return offered[name](o) })
				})
			}
		}
	}
}

func TestNamesOfAddedPolicies(t *testing.T) {
	build := func() policy.Policy { return offered[Default](Defaults()) }
	for _, name := range []string{"", "a,b", "Mine", "uic"} {
		if Add(name, build) == nil {
			t.Errorf("%q was taken", name)
		}
	}
	if Add("nothing", func() policy.Policy { return nil }) == nil {
		t.Error("nil was taken")
	}
}
