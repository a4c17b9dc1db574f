package handover

import "errors"

// The errors of [DialControl].
var (
	ErrNoGateway  = errors.New("it is no gateway on this host, or of a release that must be restarted")
	ErrNotAllowed = errors.New("it belongs to another user: run with sudo")
)
