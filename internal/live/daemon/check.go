package daemon

import (
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// Check names what would keep a gateway with this configuration from working.
func Check(c Config) (found []intercept.Finding) {
	if c.Upstream == "" {
		found = intercept.Check(c.Interception())
	}
	c.reserveDescriptors()
	if err := c.checkDescriptorLimit(); err != nil {
		found = append(found, FindingOf(intercept.Fatal, err))
	}
	found = slices.Concat(found, configFindings(c), serviceFindings(c.File, c.Secrets))
	if c.Store.IsSet() {
		found = append(found, checkStore(c)...)
	}
	if intercept.Running() {
		return append(found, checkRunning(c))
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
			found = append(found, FindingOf(intercept.Fatal, explainListen(err, a.flag)))
			continue
		}
		defer l.Close() // held, so that the two are also tried against each other
		found = append(found, intercept.Finding{Severity: intercept.Fine, Problem: a.address + " is free for " + a.flag})
	}
	return found
}

// FindingOf takes an error's cause for the problem, and its remedy if it has one.
func FindingOf(severity intercept.Severity, err error) intercept.Finding {
	cause, remedy := fault.Split(err)
	return intercept.Finding{Severity: severity, Problem: cause, Remedy: remedy}
}

// checkRunning asks a gateway that is intercepting on this host for its health.
func checkRunning(c Config) intercept.Finding {
	const running = "a gateway is running, so its ports were not tried"
	host, port, err := net.SplitHostPort(c.Admin)
	if err != nil {
		return intercept.Finding{Severity: intercept.Fine, Problem: running}
	}
	if ip := net.ParseIP(host); host == "" || ip.IsUnspecified() {
		host = "localhost"
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	problem, err := admin.Client{Address: net.JoinHostPort(host, port)}.Problem(ctx)
	switch {
	case err != nil:
		return intercept.Finding{Severity: intercept.Warning, Problem: "a gateway is running, but does not answer at " + c.Admin, Remedy: "give check the gateway's --admin address, or see whether it is frozen"}
	case problem != "":
		return intercept.Finding{Severity: intercept.Fatal, Problem: "the running gateway takes no new links: " + problem}
	}
	return intercept.Finding{Severity: intercept.Fine, Problem: running + "; it is healthy"}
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
