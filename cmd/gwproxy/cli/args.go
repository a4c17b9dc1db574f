package cli

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// noArgs also shows the right form for a value that was set apart from its toggle.
func noArgs(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if err := strayToggleValue(cmd, args); err != nil {
		return err
	}
	return fmt.Errorf("%s takes only flags, and no %q", cmd.Name(), args[0])
}

// strayToggleValue is the error for "--shadow false", which would turn it on.
func strayToggleValue(cmd *cobra.Command, args []string) error {
	for _, arg := range args {
		on, err := parseToggle(arg)
		if _, isFile := os.Stat(arg); err != nil || isFile == nil {
			continue
		}
		var forms []string
		cmd.Flags().Visit(func(f *pflag.Flag) {
			if f.NoOptDefVal != "" && f.Value.String() == f.NoOptDefVal {
				forms = append(forms, fmt.Sprintf("--%s=%t", f.Name, on))
			}
		})
		if len(forms) > 0 {
			return wrongCallf("%q stands alone: a toggle takes its value after an equals sign, as in %s", arg, strings.Join(forms, " or "))
		}
	}
	return nil
}
