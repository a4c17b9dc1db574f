package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/superpeer"
)

// cacheFlags are the options of every command that runs the engine.
type cacheFlags struct {
	modes     []engine.Mode
	policies  []string
	profile   string
	options   policies.Options
	overrides []func(*engine.Rules)
	fields    map[string]func(*engine.Rules) any // by flag
	warnings  []error                            // about what was given, once caches has run
}

func (c *cacheFlags) register(fs *pflag.FlagSet, defaultModes string) {
	defineList(fs, &c.modes, "mode", "mode", defaultModes, engine.ParseMode, "whose queries to cache: forward, reverse or both")
	defineList(fs, &c.policies, "policy", "name", policies.Default, oneOf(policies.Names()...), "caching policy: "+strings.Join(policies.Names(), ", "))
	define(fs, &c.profile, "profile", "name", "safe", oneOf("safe", "paper"), "defaults for the rules below: safe, or paper for the 2004 algorithm to the letter")

	type rules = engine.Rules
	c.fields = map[string]func(*rules) any{}
	overrideWith(c, fs, "lifetime", "time", parsePeriod, (*rules).SetLifetime, "how long an answer is served at most, from its capture (safe: 5m, and silence up to 1h by --recall; paper: 30m)")
	overrideWith(c, fs, "recall", "share", parseRecall, (*rules).SetRecall, "share of results to keep, by which answers are trusted for more or less time; or off (safe: 0.99, paper: off)")
	override(c, fs, "settle", "time", parseWait, func(r *rules) *time.Duration { return &r.Settle }, "how long an answer must go without a new hit to be served (safe: 10s, paper: 0s)")
	for _, toggle := range []struct {
		name, usage string
		field       func(*rules) *bool
	}{
		{"strict-key", "add hops, the asker's role and, where the answer depends on it, the asker to the key", func(r *rules) *bool { return &r.StrictKey }},
		{"purge", "forget a neighbor's answers when its last link closes or its QRP table changes", func(r *rules) *bool { return &r.Purge }},
		{"confirm-silence", "serve an empty answer only after two queries met it, and never at hops 0", func(r *rules) *bool { return &r.ConfirmSilence }},
		{"legacy-speed-only", "zero a minimum speed only towards legacy servents", func(r *rules) *bool { return &r.LegacySpeedOnly }},
		{"fair-shares", "when the cache is full, evict from the neighbor that holds the most", func(r *rules) *bool { return &r.FairShares }},
		{"self-check", "also forward some of the searches that are served, and replace their answers", func(r *rules) *bool { return &r.Rechecks }},
		{"join", "let a repeat wait for an answer that is still coming, and pass late hits on", func(r *rules) *bool { return &r.Join }},
		{"siblings", "decide once for all the copies of a search, and keep their answers together", func(r *rules) *bool { return &r.WholeSearches }},
		{"route-push", "serve another neighbor's hit only if a Push can be sent there, and send it", func(r *rules) *bool { return &r.RoutePush }},
	} {
		override(c, fs, toggle.name, "bool", parseToggle, toggle.field, toggle.usage+" (safe: true, paper: false)")
		fs.Lookup(toggle.name).NoOptDefVal = "true"
	}
	override(c, fs, "out-of-band", "name", parseOutOfBand, func(r *rules) *bool { return &r.CacheOutOfBand }, "an inside host's queries whose hits would come by UDP: pass, or cache to ask and serve them in-band (default pass)")
	override(c, fs, "cache-hits", "count", parseCount, func(r *rules) *int { return &r.Hits }, "most hits in the cache (default 350000)")
	override(c, fs, "cache-size", "size", parseSize, func(r *rules) *int { return &r.Bytes }, "most memory for the cache and the policy's index (default 256MiB)")
	override(c, fs, "answer-size", "size", parseSize, func(r *rules) *int { return &r.AnswerBytes }, "largest answer that is cached (default 128KiB)")
	override(c, fs, "neighbor-entries", "count", parseCount, func(r *rules) *int { return &r.NeighborEntries }, "most entries for one neighbor (default 200000)")
	override(c, fs, "miss-table", "count", parseCount, func(r *rules) *int { return &r.Misses }, "most MUIDs remembered (default 262144)")
	c.registerPolicyOptions(fs)
}

func (c *cacheFlags) registerPolicyOptions(fs *pflag.FlagSet) {
	c.options = policies.Defaults()
	o := &c.options
	defineToggle(fs, &o.Withhold, "withhold", false, "dicas, superpeer, locaware: send a query only to the neighbors that the scheme picks; this loses results")
	define(fs, &o.IndexSize, "index-size", "count", strconv.Itoa(o.IndexSize), parseCount, "uic, dicas, superpeer, locaware: most items in the policy's index")
	define(fs, &o.Groups, "groups", "count", strconv.Itoa(o.Groups), parseCount, "dicas, locaware: the number of groups")
	define(fs, &o.Group, "group", "number", "all", parseGroup, "dicas, locaware: the one group that this gateway caches, from 0")
	defineToggle(fs, &o.Search.Select, "select", false, "dicas, locaware, with --withhold: a query that no neighbor matches goes to the two best connected, not one")
	defineToggle(fs, &o.Search.KeepTTL, "keep-ttl", false, "dicas, locaware, with --withhold: a servent outside a query's group relays it at no cost in TTL")
	defineToggle(fs, &o.Push, "push", false, "dicas: also answer with the inside servents' files, here and at the fleet's gateway for their group")
	define(fs, &o.Turn, "turn", "time", o.Turn.String(), parsePeriod, "superpeer, with --withhold: how long each ranked neighbor has to answer before the next is asked")
	define(fs, &o.Recheck, "recheck", "time", o.Recheck.String(), parsePeriod, "dicas: the age at which one query is let through to check an answer")
	define(fs, &o.Replacement, "replacement", "name", string(o.Replacement), func(text string) (superpeer.Replacement, error) {
		name, err := oneOf("mixed", "lru", "lfu")(text)
		return superpeer.Replacement(name), err
	}, "superpeer: mixed, lru or lfu")
	defineList(fs, &o.Near, "near", "cidr,...", "", parseNetwork, "locaware: networks whose providers come right after the inside ones, the nearest first")
}

func parseGroup(text string) (int, error) {
	if strings.EqualFold(text, "all") {
		return -1, nil
	}
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, errors.New("use a number from 0, or all")
	}
	return int(n), nil
}

// override adds a flag that, if given, replaces one of the profile's rules.
func override[T any](c *cacheFlags, fs *pflag.FlagSet, name, kind string, parse func(string) (T, error), field func(*engine.Rules) *T, usage string) {
	overrideWith(c, fs, name, kind, parse, func(r *engine.Rules, given T) { *field(r) = given }, usage)
	c.fields[name] = func(r *engine.Rules) any { return *field(r) }
}

func overrideWith[T any](c *cacheFlags, fs *pflag.FlagSet, name, kind string, parse func(string) (T, error), set func(*engine.Rules, T), usage string) {
	var given T
	define(fs, &given, name, kind, "", parse, usage)
	c.overrides = append(c.overrides, func(r *engine.Rules) {
		if fs.Changed(name) {
			set(r, given)
		}
	})
}

func parseRecall(text string) (float64, error) {
	if strings.EqualFold(text, "off") {
		return 0, nil
	}
	if share, err := strconv.ParseFloat(text, 64); err == nil && share > 0 && share <= 1 {
		return share, nil
	}
	return 0, errors.New("use a share above 0 and up to 1, such as 0.99, or off")
}

func parseOutOfBand(text string) (cache bool, err error) {
	name, err := oneOf("pass", "cache")(text)
	return name == "cache", err
}

// inForce returns, as flags would take them, the values that follow from other flags.
func (c *cacheFlags) inForce(r engine.Rules) map[string]string {
	values := map[string]string{"lifetime": r.Lifetime.String(), "recall": "off"}
	for name, field := range c.fields {
		values[name] = fmt.Sprint(field(&r))
	}
	if r.Recall > 0 {
		values["recall"] = fmt.Sprint(r.Recall)
	}
	values["out-of-band"] = map[bool]string{false: "pass", true: "cache"}[r.CacheOutOfBand]
	values["cache-size"], values["answer-size"] = sizeText(r.Bytes), sizeText(r.AnswerBytes)
	var modes []string
	for _, mode := range c.modes {
		modes = append(modes, mode.String())
	}
	values["mode"] = strings.Join(modes, ",")
	return values
}

// caches returns one labelled configuration for each mode and policy.
func (c *cacheFlags) caches(inside []netip.Prefix) (all []stats.Setup, err error) {
	if c.options.Inside = inside; c.options.Group >= c.options.Groups {
		return nil, wrongCallf("--group counts from 0, so with --groups %d it is at most %d", c.options.Groups, c.options.Groups-1)
	}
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
	c.warnings = tooSmall(rules)
	if c.options.Search != (dicas.Search{}) && !c.options.Withhold {
		c.warnings = append(c.warnings, fault.New("--select and --keep-ttl change where a query is routed, so they do nothing alone", "add --withhold"))
	}
	for _, name := range c.policies {
		for _, mode := range c.modes {
			setup, err := policies.Setup(mode, name, c.profile, rules, c.options)
			if err != nil {
				return nil, wrongCall{err}
			}
			all = append(all, setup)
		}
	}
	return all, nil
}

// tooSmall names the sizes that look as if their unit was left out.
func tooSmall(r engine.Rules) (warnings []error) {
	for _, size := range []struct {
		flag, unit   string
		given, least int
	}{{"cache-size", "MiB", r.Bytes, 64 << 10}, {"answer-size", "KiB", r.AnswerBytes, 1 << 10}} {
		if size.given < size.least {
			warnings = append(warnings, fault.New(
				fmt.Sprintf("--%s is only %d bytes, which holds next to nothing", size.flag, size.given),
				fmt.Sprintf("sizes take a unit, as in %d%s", min(size.given, 256), size.unit)))
		}
	}
	return warnings
}
