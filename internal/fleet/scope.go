package fleet

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// A scope is the gateways among which a neighbor's address means one servent: all of them,
// or those of one site. It is part of the names of their keys.
type scope string

const everywhere scope = ""

var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

// scopeOf reports false for a neighbor whose answers cannot be shared at all.
func (f *Fleet) scopeOf(n cachetable.Neighbor) (_ scope, shared bool) {
	if ip := n.Addr.Addr(); !n.Inside || ip.IsGlobalUnicast() && !ip.IsPrivate() && !carrierNAT.Contains(ip) {
		return everywhere, true
	}
	return f.site, f.Site != ""
}

func siteScope(name string) scope {
	sum := sha256.Sum256([]byte(name))
	return scope(fmt.Sprintf("@%x", sum[:8]))
}

// scopes are those that this gateway is in.
func (f *Fleet) scopes() []scope {
	if f.Site == "" {
		return []scope{everywhere}
	}
	return []scope{everywhere, f.site}
}

// within leaves out the answers that mean nothing throughout a scope. A policy can put
// several neighbors' under one topic, and gateways that know no sites publish them all.
func (f *Fleet) within(s scope, answers []engine.Shared) []engine.Shared {
	return slices.DeleteFunc(answers, func(a engine.Shared) bool {
		own, _ := f.scopeOf(a.Key.Neighbor)
		return own != everywhere && own != s
	})
}
