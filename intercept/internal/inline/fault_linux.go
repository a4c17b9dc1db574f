package inline

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// explain gives a step's error a remedy: the one for a missing privilege or resource, or else this one.
func explain(step string, err error, remedy string) error {
	if _, explained := errors.AsType[*fault.Error](err); err == nil || explained {
		return err
	}
	detail, _, _ := strings.Cut(err.Error(), "\n")
	cause := fmt.Sprintf("%s failed (%.200s)", step, detail)
	switch {
	case errors.Is(err, unix.EPERM):
		cause = step + " is not permitted"
		remedy = "run with sudo, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_SYS_ADMIN outside any user namespace"
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		remedy = "raise the descriptor limit (ulimit -n, or LimitNOFILE)"
	case errors.Is(err, unix.ENOMEM):
		remedy = "free some memory, or raise the service's memory limit"
	}
	return &fault.Error{Cause: cause, Remedy: remedy, Err: err}
}
