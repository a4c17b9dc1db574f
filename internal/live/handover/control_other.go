//go:build !linux

package handover

import (
	"context"
	"errors"
	"net"
)

var errNotLinux = errors.New("a control socket needs Linux")

func ListenControl() (net.Listener, error)               { return nil, errNotLinux }
func DialControl(context.Context, int) (net.Conn, error) { return nil, errNotLinux }
