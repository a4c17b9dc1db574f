//go:build !linux

package capture

import "errors"

var errNotLinux = errors.New("watching an interface needs Linux: pipe 'tcpdump -U -w -' to 'gwproxy replay -'")

// Interface is an open network interface.
type Interface struct{ Name string }

// OpenInterface always fails here.
func OpenInterface(string, int, bool) (*Interface, error) { return nil, errNotLinux }

// IsDown is always false here.
func (*Interface) IsDown() bool { return false }

// Close does nothing.
func (*Interface) Close() {}

func (*Source) readInterface() error { return errNotLinux }
