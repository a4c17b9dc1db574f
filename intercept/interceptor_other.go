//go:build !linux

package intercept

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

var errNotLinux = fault.New("interception needs Linux", "here, use --upstream")

// Interceptor exists only on Linux. Here [Listen] always fails.
type Interceptor struct{}

func Listen(Config) (*Interceptor, error)                         { return nil, errNotLinux }
func (*Interceptor) Listener() *net.TCPListener                   { return nil }
func (*Interceptor) Method() Method                               { return None }
func (*Interceptor) Install() error                               { return errNotLinux }
func (*Interceptor) StopHijacking() error                         { return errNotLinux }
func (*Interceptor) Retire() error                                { return errNotLinux }
func (*Interceptor) TakeOver() error                              { return errNotLinux }
func (*Interceptor) Resume() error                                { return errNotLinux }
func (*Interceptor) Close() error                                 { return errNotLinux }
func (*Interceptor) Flow(*net.TCPConn) (Flow, error)              { return Flow{}, errNotLinux }
func (*Interceptor) Dial(context.Context, Flow) (net.Conn, error) { return nil, errNotLinux }
func (*Interceptor) Renew() error                                 { return errNotLinux }
func (*Interceptor) Release() error                               { return errNotLinux }
func (*Interceptor) FailsOpen() bool                              { return false }
func (*Interceptor) Repair() (bool, error)                        { return false, errNotLinux }
func (*Interceptor) SetPorts(Ports) error                         { return errNotLinux }
func (*Interceptor) SetExempt([]netip.Prefix) error               { return errNotLinux }
func (*Interceptor) Interfaces() []string                         { return nil }
func (*Interceptor) Sightings() *Sightings                        { return nil }
func (*Interceptor) Warnings() []Finding                          { return nil }
func describeInline(Config) []string                              { return nil }
func findEntrances(c Config) []string                             { return nil }
func Running() bool                                               { return false }
func Remove() ([]string, error)                                   { return nil, errNotLinux }
func RemoveWithNotice(func(time.Duration)) ([]string, error)      { return nil, errNotLinux }
func Installed() ([]string, error)                                { return nil, errNotLinux }
func Check(Config) []Finding                                      { return []Finding{findingOf(Fatal, errNotLinux)} }
func CheckSettings(Config) []Finding                              { return nil }
func NameOfProgram(uint32) string                                 { return "" }
func (*Interceptor) SetHandshakeTimeout(time.Duration)            {}
