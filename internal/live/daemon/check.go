package daemon

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
)

// Check names what would keep a gateway with this configuration from working.
func Check(c Config) (found []intercept.Finding) {
	if c.Upstream == "" {
		found = intercept.Check(c.Interception())
	}
	found = slices.Concat(found, configFindings(c), serviceFindings(c.File, c.Secrets))
	if c.Store.IsSet() {
		found = append(found, checkStore(c)...)
	}
	if intercept.Running() {
		return append(found, intercept.Finding{Severity: intercept.Fine, Problem: "a gateway is running, so its ports were not tried"})
	}
	if slices.Contains(found, intercept.InlineWorks) {
		c.Intercept.Listen = "" // there will be no listener
	}
	for _, a := range []struct{ flag, address string }{{"--listen", c.Intercept.Listen}, {"--admin", c.Admin}} {
		if a.address == "" {
			continue
		}
		l, err := net.Listen("tcp", a.address)
		if err != nil {
			problem, remedy, _ := strings.Cut(explainListen(err, a.flag).Error(), ": ")
			found = append(found, intercept.Finding{Severity: intercept.Fatal, Problem: problem, Remedy: remedy})
			continue
		}
		defer l.Close() // held, so that the two are also tried against each other
		found = append(found, intercept.Finding{Severity: intercept.Fine, Problem: a.address + " is free for " + a.flag})
	}
	return found
}

func checkStore(c Config) (found []intercept.Finding) {
	lacks, err := c.Store.Check(context.Background())
	if err != nil {
		return []intercept.Finding{{Severity: intercept.Warning, Problem: fmt.Sprintf("%v cannot be used, so the gateway would run alone (%v)", c.Store, err), Remedy: fleet.Remedy(err)}}
	}
	found = []intercept.Finding{{Severity: intercept.Fine, Problem: c.Store.String() + " answers, and takes what is written"}}
	for _, lack := range lacks {
		found = append(found, intercept.Finding{Severity: intercept.Warning, Problem: lack.Problem, Remedy: lack.Remedy})
	}
	return found
}

// configFindings are what a gateway warns of under any method.
func configFindings(c Config) []intercept.Finding {
	return append(descriptorFindings(c), siteFindings(c)...)
}

func siteFindings(c Config) []intercept.Finding {
	if !c.Store.IsSet() || c.Site != "" || !c.Caches[0].Config.Mode.Caches(engine.Outside) {
		return nil
	}
	return []intercept.Finding{{Severity: intercept.Warning, Problem: "the answers of inside servents with private addresses are not shared", Remedy: "give the gateways of one network the same --site"}}
}

func descriptorFindings(c Config) []intercept.Finding {
	allowed := proxy.ConnectionsAllowed()
	if allowed >= c.Limits.Connections {
		return nil
	}
	return []intercept.Finding{{
		Severity: intercept.Warning,
		Problem:  fmt.Sprintf("the descriptor limit has room for %d connections, not %d", allowed, c.Limits.Connections),
		Remedy:   "raise it (ulimit -n, or LimitNOFILE), or lower --max-connections",
	}}
}
