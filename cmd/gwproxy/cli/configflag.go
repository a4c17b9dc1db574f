package cli

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/config"
)

func configFlag(fs *pflag.FlagSet) {
	fs.String("config", "", "a TOML `file` whose keys are the flags of run; flags win")
}

// keys are those that a file may hold.
func keys() (known []string) {
	newRunFlags(pflag.NewFlagSet("", pflag.ContinueOnError)).fs.VisitAll(func(f *pflag.Flag) {
		if f.Name != "config" {
			known = append(known, f.Name)
		}
	})
	return known
}

// applyConfig sets, from the file that --config names, the flags that were not
// given. Every command can share a gateway's file: keys that it lacks are skipped.
func applyConfig(fs *pflag.FlagSet) error {
	path, err := fs.GetString("config")
	if err != nil || path == "" {
		return err
	}
	settings, err := config.Load(path, keys())
	if err != nil {
		return wrongCall{err}
	}
	for _, s := range settings {
		if fs.Lookup(s.Key) == nil || fs.Changed(s.Key) {
			continue
		}
		if err := fs.Set(s.Key, s.Value); err != nil {
			return wrongCallf("%s, line %d: %s: %s", path, s.Line, s.Key, config.Redact(errors.Unwrap(err).Error()))
		}
	}
	return nil
}

// givenFlags returns the flags that have been set, as arguments.
func givenFlags(fs *pflag.FlagSet) (args []string) {
	fs.Visit(func(f *pflag.Flag) { args = append(args, "--"+f.Name+"="+f.Value.String()) })
	return args
}

// changedFlags names the flags whose values differ, but for those listed.
func changedFlags(old, fresh *pflag.FlagSet, except []string) (names []string) {
	fresh.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(except, f.Name) && f.Value.String() != old.Lookup(f.Name).Value.String() {
			names = append(names, f.Name)
		}
	})
	return names
}

// tokenFlags are the ways to give the admin token.
type tokenFlags struct{ token, file string }

func (t *tokenFlags) register(fs *pflag.FlagSet) {
	fs.StringVar(&t.file, "admin-token-file", "", "a `file` that holds the admin token")
	fs.StringVar(&t.token, "admin-token", "", "the admin `token`, which ps shows; GWPROXY_ADMIN_TOKEN also sets it")
}

func (t *tokenFlags) read() (string, error) {
	if t.token != "" {
		return t.token, nil
	}
	return readSecret("--admin-token-file", t.file, "GWPROXY_ADMIN_TOKEN")
}

// readSecret reads the file that a flag names, or else an environment variable.
func readSecret(flag, file, variable string) (string, error) {
	if file == "" {
		return os.Getenv(variable), nil
	}
	text, err := config.ReadText(file)
	if err != nil {
		return "", wrongCallf("%s: %w", flag, err)
	}
	secret := strings.TrimSpace(text)
	if secret == "" {
		return "", wrongCallf("%s: %s is empty", flag, file)
	}
	return secret, nil
}

// readFor is for the program that serves an admin address.
func (t *tokenFlags) readFor(address string) (string, error) {
	token, err := t.read()
	if err == nil && token == "" && address != "" && !admin.IsLoopback(address) {
		err = wrongCallf("--admin %s is not on loopback, so it needs a token: give --admin-token-file", address)
	}
	return token, err
}
