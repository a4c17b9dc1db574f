// Package policies is the one list of the policies that the binary offers.
package policies

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/stats"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/gateway"
	"github.com/gwproxy/gwproxy/policy/locaware"
	"github.com/gwproxy/gwproxy/policy/reach"
	"github.com/gwproxy/gwproxy/policy/superpeer"
	"github.com/gwproxy/gwproxy/policy/uic"
)

// Default is the policy used unless another is named.
const Default = "gateway"

// Options are the policies' settings. Each takes those that apply to it.
type Options struct {
	IndexSize     int
	Withhold      bool
	Fleet         bool // there is a store
	Groups, Group int  // Group is negative for all
	Recheck       time.Duration
	Replacement   superpeer.Replacement
	Inside, Near  []netip.Prefix
}

// Defaults returns the options with which no policy withholds a query.
func Defaults() Options {
	return Options{IndexSize: 100_000, Groups: 3, Group: -1, Recheck: time.Minute, Replacement: superpeer.Mixed}
}

var builtin = map[string]func(Options) policy.Policy{
	Default: func(Options) policy.Policy { return gateway.Policy{} },
	"reach": func(Options) policy.Policy { return reach.New() },
	"uic":   func(o Options) policy.Policy { return uic.New(o.IndexSize) },
	"dicas": func(o Options) policy.Policy {
		return dicas.New(dicas.Options{
			Size: o.IndexSize, Groups: o.Groups, Group: o.Group, Fleet: o.Fleet, Withhold: o.Withhold,
			Update: dicas.Update{OneMoreStep: true, Trust: o.Recheck, Backtrack: true},
		})
	},
	"superpeer": func(o Options) policy.Policy {
		return superpeer.New(superpeer.Options{Size: o.IndexSize, Replacement: o.Replacement, Withhold: o.Withhold})
	},
	"locaware": func(o Options) policy.Policy {
		return locaware.New(locaware.Options{Size: o.IndexSize, Near: slices.Concat(o.Inside, o.Near), Withhold: o.Withhold, Groups: o.Groups})
	},
}

// Names lists the policies.
func Names() []string { return slices.Sorted(maps.Keys(builtin)) }

// Setup returns a labelled cache with a fresh policy of its own.
func Setup(mode engine.Mode, name, profile string, rules engine.Rules, o Options) (stats.Setup, error) {
	build, ok := builtin[name]
	if !ok {
		return stats.Setup{}, fmt.Errorf("unknown policy %q: use %s", name, strings.Join(Names(), ", "))
	}
	// An answer with its place in an index takes at least this, so a larger index would
	// only take room from the answers.
	const leastBytesEach = 1 << 10
	o.IndexSize = min(o.IndexSize, max(rules.Bytes/leastBytesEach, 1))
	return stats.Setup{
		Label:  stats.Label{Mode: mode.String(), Policy: name, Profile: profile},
		Config: engine.Config{Mode: mode, Rules: rules, Policy: build(o), Inside: o.Inside},
	}, nil
}
