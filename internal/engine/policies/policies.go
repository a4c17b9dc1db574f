// Package policies is the one list of the policies that the binary offers.
package policies

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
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
	Search        dicas.Search
	Push          bool
	Recheck, Turn time.Duration
	Replacement   superpeer.Replacement
	Inside, Near  []netip.Prefix
}

// Defaults returns the options with which no policy withholds a query.
func Defaults() Options {
	return Options{IndexSize: 100_000, Groups: 3, Group: -1, Recheck: time.Minute, Turn: superpeer.DefaultTurn, Replacement: superpeer.Mixed}
}

var offered = map[string]func(Options) policy.Policy{
	Default: func(Options) policy.Policy { return gateway.Policy{} },
	"reach": func(Options) policy.Policy { return reach.New() },
	"uic":   func(o Options) policy.Policy { return uic.New(o.IndexSize) },
	"dicas": func(o Options) policy.Policy {
		return dicas.New(dicas.Options{
			Size: o.IndexSize, Groups: o.Groups, Group: o.Group, Fleet: o.Fleet, Withhold: o.Withhold, Search: o.Search, Push: o.Push,
			Update: dicas.Update{OneMoreStep: true, Trust: o.Recheck, Backtrack: true},
		})
	},
	"superpeer": func(o Options) policy.Policy {
		return superpeer.New(superpeer.Options{Size: o.IndexSize, Replacement: o.Replacement, Withhold: o.Withhold, Turn: o.Turn})
	},
	"locaware": func(o Options) policy.Policy {
		return locaware.New(locaware.Options{
			Size: o.IndexSize, Near: slices.Concat(o.Inside, o.Near), Withhold: o.Withhold, Search: o.Search,
			Groups: o.Groups, GroupCaching: o.Group >= 0, Group: o.Group, Fleet: o.Fleet,
		})
	},
}

var validName = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,31}$`)

// Add offers one more. It is for the start of the program, before any other call.
func Add(name string, build func() policy.Policy) error {
	switch {
	case !validName.MatchString(name):
		return fmt.Errorf("the policy name %q is not a lower-case word of up to 32 letters, digits, - and _", name)
	case offered[name] != nil:
		return fmt.Errorf("there is a policy named %q already", name)
	case build == nil || build() == nil:
		return fmt.Errorf("the policy %q is nil", name)
	}
	offered[name] = func(Options) policy.Policy { return build() }
	return nil
}

// Names lists the policies.
func Names() []string { return slices.Sorted(maps.Keys(offered)) }

// Setup returns a labelled cache with a fresh policy of its own.
func Setup(mode engine.Mode, name, profile string, rules engine.Rules, o Options) (stats.Setup, error) {
	build, ok := offered[name]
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
