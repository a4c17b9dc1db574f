package cli

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// value is a flag that is checked as it is read, so that every mistake is
// reported in one way, with the flag's name.
type value[T any] struct {
	target *T
	kind   string
	text   string
	parse  func(string) (T, error)
}

func (v *value[T]) String() string { return v.text }
func (v *value[T]) Type() string   { return v.kind }

func (v *value[T]) Set(text string) error {
	parsed, err := v.parse(text)
	if err == nil {
		*v.target, v.text = parsed, text
	}
	return err
}

// define adds a flag. An empty initial leaves the target as it is.
func define[T any](fs *pflag.FlagSet, target *T, name, kind, initial string, parse func(string) (T, error), usage string) {
	v := &value[T]{target: target, kind: kind, parse: parse}
	if initial != "" {
		if err := v.Set(initial); err != nil {
			panic(fmt.Sprintf("default of --%s: %v", name, err))
		}
	}
	fs.Var(v, name, usage)
}

// defineToggle adds a flag that needs no value to be on.
func defineToggle(fs *pflag.FlagSet, target *bool, name string, initial bool, usage string) {
	define(fs, target, name, "bool", strconv.FormatBool(initial), parseToggle, usage)
	fs.Lookup(name).NoOptDefVal = "true"
}

// defineList adds a flag that takes a list with commas, and may be repeated.
func defineList[T comparable](fs *pflag.FlagSet, target *[]T, name, kind, initial string, parse func(string) (T, error), usage string) {
	define(fs, target, name, kind, initial, func(text string) (list []T, err error) {
		if text == "" && initial == "" { // as a file's [] gives it
			return nil, nil
		}
		for item := range strings.SplitSeq(text, ",") {
			parsed, err := parse(strings.TrimSpace(item))
			if err != nil {
				return nil, err
			}
			if !slices.Contains(list, parsed) {
				list = append(list, parsed)
			}
		}
		return list, nil
	}, usage)
	flag := fs.Lookup(name)
	flag.Value = repeatable{flag.Value, flag}
}

// repeatable joins each use of a flag to the ones before.
type repeatable struct {
	pflag.Value
	flag *pflag.Flag
}

func (r repeatable) Set(text string) error {
	if r.flag.Changed {
		text = r.String() + "," + text
	}
	return r.Value.Set(text)
}

func jsonFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func oneOf(choices ...string) func(string) (string, error) {
	return func(text string) (string, error) {
		at := slices.IndexFunc(choices, func(choice string) bool { return strings.EqualFold(choice, text) })
		if at < 0 {
			return "", fmt.Errorf("use one of: %s", strings.Join(choices, ", "))
		}
		return choices[at], nil
	}
}

// parseNetwork reads a CIDR block, or one address.
func parseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%q is not a network such as 10.10.0.0/24", text)
	}
	return prefix.Masked(), nil
}

// interfaceName is what Linux, iptables and a shell all take for one word.
var interfaceName = regexp.MustCompile(`^[\w.@=-]{1,15}$|^[\w.@=-]{1,14}\*$`)

func parseInterface(text string) (string, error) {
	if !interfaceName.MatchString(text) {
		return "", fmt.Errorf("%q is not an interface's name, such as lan, or its start and a *, such as ppp*", text)
	}
	return text, nil
}

func parseHostPort(text string) (string, error) {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", errors.New("use HOST:PORT, such as 127.0.0.1:6346")
	}
	return text, nil
}

func parseToggle(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "t", "1", "yes", "on":
		return true, nil
	case "false", "f", "0", "no", "off":
		return false, nil
	}
	return false, errors.New("use true or false")
}

var (
	timePart  = regexp.MustCompile(`([\d.]+)\s*([a-zµ]+)\s*`)
	timeUnits = map[string]string{
		"sec": "1s", "secs": "1s", "second": "1s", "seconds": "1s", "min": "1m", "mins": "1m", "minute": "1m", "minutes": "1m",
		"hr": "1h", "hrs": "1h", "hour": "1h", "hours": "1h", "d": "24h", "day": "24h", "days": "24h",
	}
)

// parseWait takes Go's units, days, and the units in words.
func parseWait(text string) (time.Duration, error) {
	d, err := time.ParseDuration(timePart.ReplaceAllStringFunc(strings.ToLower(strings.TrimSpace(text)), func(part string) string {
		parts := timePart.FindStringSubmatch(part)
		unit, unknown := time.ParseDuration(timeUnits[parts[2]])
		if n, err := strconv.ParseFloat(parts[1], 64); err == nil && unknown == nil {
			return strconv.FormatFloat(n*unit.Seconds(), 'f', -1, 64) + "s"
		}
		return parts[1] + parts[2]
	}))
	if err != nil || d < 0 {
		return 0, errors.New("use a time with its unit, such as 10s, 5m or 1d")
	}
	return d, nil
}

func parsePeriod(text string) (time.Duration, error) {
	d, err := parseWait(text)
	if err == nil && d == 0 {
		err = errors.New("use a time above zero, such as 10s or 5m")
	}
	return d, err
}

func parseCount(text string) (int, error) {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("use a whole number from 1 to %d", math.MaxInt32)
	}
	return int(n), nil
}

var sizeUnits = map[string]float64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

var errSize = errors.New("use a size such as 64KiB, 256MiB or 2GB")

func parseBytes(text string) (uint64, error) {
	number := strings.TrimRight(text, "bBgGiIkKmMtT")
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	unit, known := sizeUnits[strings.ToLower(text[len(number):])]
	if n *= unit; err == nil && known && n >= 0 && n < 1<<60 {
		return uint64(math.Round(n)), nil
	}
	return 0, errSize
}

func parseSize(text string) (int, error) { return parseSizeUpTo(text, math.MaxInt) }

// parseSizeUpTo refuses a size that an int cannot hold, as 2GiB is on a 32-bit processor.
func parseSizeUpTo(text string, most uint64) (int, error) {
	n, err := parseBytes(text)
	if err != nil || n == 0 {
		return 0, errSize
	}
	if n > most {
		return 0, fmt.Errorf("this build of gwproxy takes sizes up to %d MiB", most>>20)
	}
	return int(n), nil
}

// sizeText is a size in the largest unit that keeps it whole.
func sizeText(bytes int) string {
	units := []string{"B", "KiB", "MiB", "GiB"}
	for ; bytes%1024 == 0 && len(units) > 1; units = units[1:] {
		bytes /= 1024
	}
	return fmt.Sprint(bytes, units[0])
}
