// Package policies is the one list of the policies that the binary offers.
package policies

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/stats"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// Default is the policy used unless another is named.
const Default = "gateway"

var builtin = map[string]func() policy.Policy{
	Default: func() policy.Policy { return gateway.Policy{} },
}

// Names lists the policies.
func Names() []string { return slices.Sorted(maps.Keys(builtin)) }

// Setup returns a labelled cache with a fresh policy of its own.
func Setup(mode engine.Mode, name, profile string, rules engine.Rules) (stats.Setup, error) {
	build, ok := builtin[name]
	if !ok {
		return stats.Setup{}, fmt.Errorf("unknown policy %q: use %s", name, strings.Join(Names(), ", "))
	}
	return stats.Setup{
		Label:  stats.Label{Mode: mode.String(), Policy: name, Profile: profile},
		Config: engine.Config{Mode: mode, Rules: rules, Policy: build()},
	}, nil
}
