package main

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/policies"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// cacheFlags are the options of every command that runs the engine.
type cacheFlags struct {
	modes     []engine.Mode
	policies  []string
	profile   string
	overrides []func(*engine.Rules)
}

func (c *cacheFlags) register(fs *pflag.FlagSet, defaultModes string) {
	defineList(fs, &c.modes, "mode", "mode", defaultModes, engine.ParseMode, "whose queries to cache: forward, reverse or both")
	defineList(fs, &c.policies, "policy", "name", policies.Default, oneOf(policies.Names()...), "caching policy: "+strings.Join(policies.Names(), ", "))
	define(fs, &c.profile, "profile", "name", "safe", oneOf("safe", "paper"), "defaults for the rules below: safe, or paper for the 2004 algorithm to the letter")

	type rules = engine.Rules
	override(c, fs, "lifetime", "time", parsePeriod, func(r *rules) *time.Duration { return &r.Lifetime }, "how long an answer is served, from its capture (safe: 5m, paper: 30m)")
	override(c, fs, "settle", "time", parseWait, func(r *rules) *time.Duration { return &r.Settle }, "how long an answer must go without a new hit to be served (safe: 10s, paper: 0s)")
	for _, toggle := range []struct {
		name, usage string
		field       func(*rules) *bool
	}{
		{"strict-key", "add hops, the asker's role and, in reverse mode, the asker to the key", func(r *rules) *bool { return &r.StrictKey }},
		{"purge", "forget a neighbor's answers when its last link closes or its QRP table changes", func(r *rules) *bool { return &r.Purge }},
		{"confirm-silence", "serve an empty answer only after two queries met it, and never at hops 0", func(r *rules) *bool { return &r.ConfirmSilence }},
		{"legacy-speed-only", "zero a minimum speed only towards legacy servents", func(r *rules) *bool { return &r.LegacySpeedOnly }},
	} {
		override(c, fs, toggle.name, "bool", parseToggle, toggle.field, toggle.usage+" (safe: true, paper: false)")
		fs.Lookup(toggle.name).NoOptDefVal = "true"
	}
	override(c, fs, "cache-hits", "count", parseCount, func(r *rules) *int { return &r.Hits }, "most hits in the cache (default 350000)")
	override(c, fs, "cache-size", "size", parseSize, func(r *rules) *int { return &r.Bytes }, "most memory for the cache (default 256MiB)")
	override(c, fs, "answer-size", "size", parseSize, func(r *rules) *int { return &r.AnswerBytes }, "largest answer that is cached (default 128KiB)")
	override(c, fs, "neighbor-entries", "count", parseCount, func(r *rules) *int { return &r.NeighborEntries }, "most entries for one neighbor (default 200000)")
	override(c, fs, "miss-table", "count", parseCount, func(r *rules) *int { return &r.Misses }, "most MUIDs remembered (default 262144)")
}

// override adds a flag that, if given, replaces one of the profile's rules.
func override[T any](c *cacheFlags, fs *pflag.FlagSet, name, kind string, parse func(string) (T, error), field func(*engine.Rules) *T, usage string) {
	var given T
	define(fs, &given, name, kind, "", parse, usage)
	c.overrides = append(c.overrides, func(r *engine.Rules) {
		if fs.Changed(name) {
			*field(r) = given
		}
	})
}

func parseToggle(text string) (bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, errors.New("use true or false")
	}
	return on, nil
}

// caches returns one labelled configuration for each mode and policy.
func (c *cacheFlags) caches() (all []stats.Setup, err error) {
	rules, err := engine.Profile(c.profile)
	if err != nil {
		return nil, wrongCall{err}
	}
	for _, apply := range c.overrides {
		apply(&rules)
	}
	if rules.Settle >= rules.Lifetime {
		return nil, wrongCallf("nothing would be served, as answers settle in %v but live for %v: lower --settle or raise --lifetime", rules.Settle, rules.Lifetime)
	}
	for _, name := range c.policies {
		for _, mode := range c.modes {
			setup, err := policies.Setup(mode, name, c.profile, rules)
			if err != nil {
				return nil, wrongCall{err}
			}
			all = append(all, setup)
		}
	}
	return all, nil
}
