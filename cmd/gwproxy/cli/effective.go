package cli

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/live/config"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
)

// A setting is one key as a gateway would have it.
type setting struct {
	Key    string `json:"key"`
	Value  string `json:"value"`
	Source string `json:"source"` // flag, file or default
}

// effective returns every key of a configuration that has been resolved, with no secret.
func (r *runFlags) effective(c daemon.Config, given map[string]bool) (all []setting) {
	derived := r.cache.inForce(c.Caches[0].Config.Rules)
	derived["listen"], derived["max-per-source"] = c.Intercept.Listen, strconv.Itoa(c.Limits.PerSource)
	if derived["admin-token"] = ""; c.AdminToken != "" && (r.token.token != "" || r.token.file == "") {
		derived["admin-token"] = config.Hidden
	}
	derived["store"] = config.Redact(r.store)
	known := keys()
	r.fs.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(known, f.Name) {
			return
		}
		s := setting{f.Name, cmp.Or(derived[f.Name], f.Value.String()), "default"}
		if given[f.Name] {
			s.Source = "flag"
		} else if f.Changed {
			s.Source = "file"
		}
		all = append(all, s)
	})
	return all
}

// plainValue is a number, a toggle or a list, or else needs no care with quotes.
var plainValue = regexp.MustCompile(`^[a-z\d.,:/*-]+$`)

// printSettings writes a file that means the same. Defaults are comments there, since some
// follow other keys only for as long as they are not set.
func printSettings(w io.Writer, all []setting) {
	for _, s := range all {
		value := strconv.Quote(s.Value)
		if plainValue.MatchString(s.Value) {
			value = config.Value(s.Value)
		}
		if s.Source == "default" {
			fmt.Fprintf(w, "#%s = %s\n", s.Key, value)
		} else {
			fmt.Fprintf(w, "%-40s # from the %s\n", s.Key+" = "+value, s.Source)
		}
	}
}
