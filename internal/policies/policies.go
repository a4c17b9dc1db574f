// Package policies is the one list of the policies that the binary offers.
package policies

import (
	"fmt"
	"maps"
	"slices"
	"strings"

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

// New returns a fresh policy, for one engine.
func New(name string) (policy.Policy, error) {
	build, ok := builtin[name]
	if !ok {
		return nil, fmt.Errorf("unknown policy %q: use %s", name, strings.Join(Names(), ", "))
	}
	return build(), nil
}
