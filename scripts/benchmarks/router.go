//go:build linux

package main

import (
	"fmt"
	"net"
	"slices"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A scope stands in for a test, so that the tests' networks serve here too.
type scope struct {
	testing.TB
	cleanups []func()
}

func (s *scope) Helper()                           {}
func (s *scope) Cleanup(f func())                  { s.cleanups = append(s.cleanups, f) }
func (s *scope) Fatal(args ...any)                 { panic(fmt.Sprint(args...)) }
func (s *scope) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (s *scope) Skipf(format string, args ...any)  { s.Fatalf(format, args...) }

func (s *scope) end() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

// A router has no firewall, so that nothing dilutes the gateway's cost.
type router struct {
	kit.Network
	gateway *process // nil for plain routing
}

// newRouter runs a gateway on some ports, or none for "".
func newRouter(s *scope, ports string) router {
	r := router{Network: kit.NewNetwork(s)}
	if ports == "" {
		return r
	}
	r.Gateway.Do(func() {
		r.gateway = launch("", *gwproxy, "run", "--inside", kit.InsideNetworks, "--intercept", "inline", "--ports", ports)
	})
	s.Cleanup(r.gateway.stop)
	await("the gateway", func() bool {
		conn, err := r.Gateway.Connect(&net.Dialer{}, "127.0.0.1:9346")
		if err == nil {
			defer conn.Close()
			must(fmt.Fprint(conn, "GET /healthz HTTP/1.0\r\n\r\n")) // answered once it is ready
			_, err = conn.Read(make([]byte, 1))
		}
		return err == nil
	})
	return r
}
