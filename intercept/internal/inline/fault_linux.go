package inline

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Fault is what keeps a host from intercepting inline.
type Fault struct{ Cause, Remedy string }

func (f *Fault) Error() string { return f.Cause + ": " + f.Remedy }

// explain gives a step's error a remedy: the one for missing privilege, or else this one.
func explain(step string, err error, remedy string) error {
	if _, explained := errors.AsType[*Fault](err); err == nil || explained {
		return err
	}
	if errors.Is(err, unix.EPERM) {
		return &Fault{step + " is not permitted", "run with sudo, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_SYS_ADMIN outside any user namespace"}
	}
	detail, _, _ := strings.Cut(err.Error(), "\n")
	return &Fault{fmt.Sprintf("%s failed (%.200s)", step, detail), remedy}
}
