package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
)

const (
	defaultAdmin      = "127.0.0.1:9346"
	defaultListenPort = "9347"
)

// clsactVariable lets a test use the attachment of older kernels on a kernel that has tcx.
const clsactVariable = "GWPROXY_TEST_CLSACT"

// runFlags are the options of a gateway.
type runFlags struct {
	fs                *pflag.FlagSet
	cache             cacheFlags
	config            daemon.Config
	logLevel          slog.Level
	logFormat         string
	token             tokenFlags
	store             string
	storeTLS          fleet.TLSFiles
	storePasswordFile string
}

func newRunFlags(fs *pflag.FlagSet) *runFlags {
	r := &runFlags{fs: fs}
	c, limits := &r.config, proxy.DefaultLimits()
	fs.SortFlags = false
	configFlag(fs)
	defineList(fs, &c.Intercept.Inside, "inside", "cidr,...", "", parseNetwork, "the inside networks")
	define(fs, &c.Intercept.Ports, "ports", "list", "6346", intercept.ParsePorts, "ports to hijack, such as 6346,6400-6499, or any")
	defineList(fs, &c.Intercept.Interfaces, "interface", "name,...", "", parseInterface, "the inside interfaces, such as lan or ppp* (default those that route to --inside)")
	defineList(fs, &c.Intercept.Exempt, "exempt", "cidr,...", "", parseNetwork, "never take connections with either end in these networks")
	define(fs, &c.Intercept.Hijack, "hijack", "way", "out", intercept.ParseHijack, "connections opened from inside (out), from outside (in), or both")
	define(fs, &c.Intercept.Method, "intercept", "method", "auto", intercept.ParseMethod, "inline, tproxy, redirect, auto for the first that works, or none for rules of your own")
	define(fs, &c.Intercept.Backend, "iptables", "backend", "auto", intercept.ParseBackend, "nft, legacy, or auto for that of the iptables in PATH")
	define(fs, &c.Intercept.Listen, "listen", "host:port", "", parseHostPort, "the proxy's own address, which inline does without (default :"+defaultListenPort+", on loopback with --upstream)")
	define(fs, &c.Upstream, "upstream", "host:port", "", parseHostPort, "use no firewall: whoever connects is inside, and this address is outside")
	defineAdmin(fs, &c.Admin, &r.token)
	defineToggle(fs, &c.Shadow, "shadow", false, "change no traffic, and score every listed mode (default forward,reverse) and policy on it")
	r.cache.register(fs, "forward")

	define(fs, &c.Limits.Connections, "max-connections", "count", strconv.Itoa(limits.Connections), parseCount, "most connections carried at once")
	define(fs, &c.Limits.PerSource, "max-per-source", "count", strconv.Itoa(limits.PerSource), parseCount, "most connections from one address; unless given, no limit with --upstream")
	define(fs, &c.Limits.InflateRate, "inflate-rate", "size", fmt.Sprint(limits.InflateRate>>20, "MiB"), parseSize, "bytes a second that a stream may inflate to, beyond 32 times its size")
	define(fs, &c.Limits.Dial, "dial-timeout", "time", limits.Dial.String(), parsePeriod, "how long to try a destination before resetting its client")
	define(fs, &c.Limits.Handshake, "handshake-timeout", "time", limits.Handshake.String(), parsePeriod, "how long a handshake may take before the connection is only tunneled")
	define(fs, &c.Limits.HalfClose, "half-close-timeout", "time", limits.HalfClose.String(), parsePeriod, "how long a half-closed connection may be idle")
	define(fs, &c.Drain, "drain", "time", "5s", parseWait, "how long running connections get at shutdown")
	// As process 1, the old process would take its container along.
	defineToggle(fs, &c.Upgrades, "upgrades", os.Getpid() != 1, "let a new process take over, for which a launcher keeps the privileges of the start")
	define(fs, &c.UpgradeDrain, "upgrade-drain", "time", "24h", parseWait, "how long the old process carries its links after an upgrade")
	fs.StringVar(&c.PIDFile, "pid-file", "", "keep the current process's id in this `file`")

	// Not checked as it is read: that error would quote its password.
	fs.StringVar(&r.store, "store", "", "share the cache through Redis or Valkey at this `url`")
	fs.StringVar(&r.storePasswordFile, "store-password-file", "", "a `file` that holds the store's password; GWPROXY_STORE_PASSWORD also sets it")
	fs.StringVar(&r.storeTLS.CA, "store-ca", "", "a PEM `file` of the authorities to trust for rediss://, in place of the system's")
	fs.StringVar(&r.storeTLS.Cert, "store-cert", "", "a PEM `file` with the client certificate for rediss://")
	fs.StringVar(&r.storeTLS.Key, "store-key", "", "a PEM `file` with its key, if that is not in the same file")
	fs.StringVar(&c.Site, "site", "", "gateways with the same `name` share the answers of inside servents with private addresses")
	define(fs, &c.StoreWait, "store-wait", "time", "10ms", parsePeriod, "how long a query that misses waits for the store")

	define(fs, &r.logLevel, "log-level", "level", "info", parseLevel, "debug, info, warn or error")
	define(fs, &r.logFormat, "log-format", "format", "text", oneOf("text", "json"), "text or json")
	defineToggle(fs, &c.LogLinks, "log-links", true, "log each link when it has ended")
	defineToggle(fs, &c.LogQueries, "log-queries", false, "log what people search for")
	return r
}

func defineAdmin(fs *pflag.FlagSet, address *string, token *tokenFlags) {
	define(fs, address, "admin", "host:port", defaultAdmin, parseAdmin, "address for the status page, health and metrics, or off; beyond loopback it needs a token")
	token.register(fs)
}

func parseAdmin(text string) (string, error) {
	if strings.EqualFold(text, "off") || text == "" {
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

// storeAddress is not set unless --store is given.
func (r *runFlags) storeAddress() (fleet.Address, error) {
	if r.store == "" {
		return fleet.Address{}, nil
	}
	password, err := readSecret("--store-password-file", r.storePasswordFile, "GWPROXY_STORE_PASSWORD")
	if err != nil {
		return fleet.Address{}, err
	}
	address, err := fleet.ParseAddress(r.store, r.storeTLS, password)
	if err != nil {
		return fleet.Address{}, wrongCallf("--store: %w", err)
	}
	return address, nil
}

// resolve reads the configuration file, and checks the flags against one another.
func (r *runFlags) resolve(logs io.Writer) (daemon.Config, error) {
	if err := applyConfig(r.fs); err != nil {
		return daemon.Config{}, err
	}
	c := r.config
	if c.Shadow && !r.fs.Changed("mode") {
		r.cache.modes = []engine.Mode{engine.Forward, engine.Reverse}
	}
	r.cache.options.Fleet = r.store != ""
	caches, err := r.cache.caches(c.Intercept.Inside)
	if err != nil {
		return c, err
	}
	if c.AdminToken, err = r.token.readFor(c.Admin); err != nil {
		return c, err
	}
	if c.Store, err = r.storeAddress(); err != nil {
		return c, err
	}
	method := c.Intercept.Method
	switch {
	case len(caches) > 1 && !c.Shadow:
		return c, wrongCallf("a gateway runs one mode and one policy: use --mode both to cache both directions, or --shadow to compare")
	case c.Shadow && c.Store.IsSet():
		return c, wrongCallf("a shadow measures this gateway alone: drop --store or --shadow")
	case c.Upstream == "" && len(c.Intercept.Inside) == 0:
		return c, wrongCallf("--inside is missing: name the inside networks, as in --inside 10.10.0.0/24, or use --upstream")
	case c.Upstream != "" && method != intercept.Auto && method != intercept.None:
		return c, wrongCallf("--upstream uses no firewall: drop it, or drop --intercept %s", method)
	case c.Upstream != "" && c.Intercept.Ports.Any():
		return c, wrongCallf("--ports any needs --intercept inline: with --upstream, leave it out")
	}
	if c.Upstream == "" {
		if err := c.Interception().Validate(); err != nil {
			return c, wrongCall{err}
		}
	}
	c.Intercept.ForceClsact = os.Getenv(clsactVariable) != ""
	c.File = r.fs.Lookup("config").Value.String()
	c.Secrets = slices.DeleteFunc([]string{r.token.file, r.storePasswordFile, r.storeTLS.CA, r.storeTLS.Cert, r.storeTLS.Key}, func(name string) bool { return name == "" })
	c.Caches, c.Version, c.Intercept.Lease = caches, version(), true
	if c.Upstream != "" && !r.fs.Changed("max-per-source") {
		c.Limits.PerSource = c.Limits.Connections
	}
	if c.Intercept.Listen == "" {
		c.Intercept.Listen = ":" + defaultListenPort
		if c.Upstream != "" { // on all addresses it would be an open relay
			c.Intercept.Listen = "127.0.0.1:" + defaultListenPort
		}
	}
	c.LogLevel = new(slog.LevelVar)
	c.LogLevel.Set(r.logLevel)
	c.Log = daemon.NewLog(logs, c.LogLevel, r.logFormat == "json")
	return c, nil
}
