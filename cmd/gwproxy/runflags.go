package main

import (
	"errors"
	"io"
	"log/slog"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/daemon"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/proxy"
)

const (
	defaultAdmin      = "127.0.0.1:9346"
	defaultListenPort = "9347"
)

// runFlags are the options of a gateway.
type runFlags struct {
	fs        *pflag.FlagSet
	cache     cacheFlags
	config    daemon.Config
	logLevel  slog.Level
	logFormat string
}

func newRunFlags(fs *pflag.FlagSet) *runFlags {
	r := &runFlags{fs: fs}
	c, limits := &r.config, proxy.DefaultLimits()
	fs.SortFlags = false
	defineList(fs, &c.Intercept.Inside, "inside", "cidr,...", "", parseNetwork, "the inside networks")
	define(fs, &c.Intercept.Ports, "ports", "list", "6346", intercept.ParsePorts, "ports to hijack, such as 6346,6400-6499")
	define(fs, &c.Intercept.Method, "intercept", "method", "auto", intercept.ParseMethod, "tproxy (keeps source addresses), redirect, auto, or none for rules of your own")
	define(fs, &c.Intercept.Listen, "listen", "host:port", "", parseHostPort, "the proxy's own address (default :"+defaultListenPort+", on loopback with --upstream)")
	define(fs, &c.Upstream, "upstream", "host:port", "", parseHostPort, "use no firewall: whoever connects is inside, and this address is outside")
	define(fs, &c.Admin, "admin", "host:port", defaultAdmin, parseAdmin, "address for health, metrics and statistics, or off")
	fs.BoolVar(&c.Shadow, "shadow", false, "change no traffic, and score every listed mode (default forward,reverse) and policy on it")
	r.cache.register(fs, "forward")

	define(fs, &c.Limits.Connections, "max-connections", "count", strconv.Itoa(limits.Connections), parseCount, "most connections carried at once")
	define(fs, &c.Limits.Dial, "dial-timeout", "time", limits.Dial.String(), parsePeriod, "how long to try a destination before resetting its client")
	define(fs, &c.Limits.Handshake, "handshake-timeout", "time", limits.Handshake.String(), parsePeriod, "how long a handshake may take before the connection is only tunneled")
	define(fs, &c.Limits.HalfClose, "half-close-timeout", "time", limits.HalfClose.String(), parsePeriod, "how long a half-closed connection may be idle")
	define(fs, &c.Drain, "drain", "time", "5s", parseWait, "how long running connections get at shutdown")

	define(fs, &r.logLevel, "log-level", "level", "info", parseLevel, "debug, info, warn or error")
	define(fs, &r.logFormat, "log-format", "format", "text", oneOf("text", "json"), "text or json")
	fs.BoolVar(&c.LogQueries, "log-queries", false, "log what people search for")
	return r
}

func parseAdmin(text string) (string, error) {
	if text == "off" || text == "" {
		return "", nil
	}
	return parseHostPort(text)
}

func parseLevel(text string) (level slog.Level, err error) {
	if level.UnmarshalText([]byte(text)) != nil {
		return 0, errors.New("use debug, info, warn or error")
	}
	return level, nil
}

// resolve checks the flags against one another.
func (r *runFlags) resolve(logs io.Writer) (daemon.Config, error) {
	c := r.config
	if c.Shadow && !r.fs.Changed("mode") {
		r.cache.modes = []engine.Mode{engine.Forward, engine.Reverse}
	}
	caches, err := r.cache.caches()
	if err != nil {
		return c, err
	}
	method := c.Intercept.Method
	switch {
	case len(caches) > 1 && !c.Shadow:
		return c, wrongCallf("a gateway runs one mode and one policy: use --mode both to cache both directions, or --shadow to compare")
	case c.Upstream == "" && len(c.Intercept.Inside) == 0:
		return c, wrongCallf("--inside is missing: name the inside networks, as in --inside 10.10.0.0/24, or use --upstream")
	case c.Upstream != "" && (method == intercept.TProxy || method == intercept.Redirect):
		return c, wrongCallf("--upstream uses no firewall: drop it, or drop --intercept %s", method)
	}
	c.Caches = caches
	if c.Intercept.Listen == "" {
		c.Intercept.Listen = ":" + defaultListenPort
		if c.Upstream != "" { // on all addresses it would be an open relay
			c.Intercept.Listen = "127.0.0.1:" + defaultListenPort
		}
	}
	options := &slog.HandlerOptions{Level: r.logLevel}
	c.Log = slog.New(slog.NewTextHandler(logs, options))
	if r.logFormat == "json" {
		c.Log = slog.New(slog.NewJSONHandler(logs, options))
	}
	return c, nil
}
