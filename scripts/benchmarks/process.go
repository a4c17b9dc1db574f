//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// A process is a server that this program has started.
type process struct {
	cmd           *exec.Cmd
	listen, admin string
}

var started = map[*process]bool{}

func launch(listen, name string, args ...string) *process {
	p := &process{cmd: exec.Command(name, args...), listen: listen}
	check(p.cmd.Start())
	started[p] = true
	return p
}

func (p *process) stop() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
	delete(started, p)
}

func stopAll() {
	for p := range started {
		p.stop()
	}
}

func listen() net.Listener { return must(net.Listen("tcp", "127.0.0.1:0")) }

func freeAddress() string {
	l := listen()
	defer l.Close()
	return l.Addr().String()
}

func await(what string, holds func() bool) {
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			panic("timed out waiting for " + what)
		}
	}
}

func dial(address string) (conn net.Conn) {
	await(address, func() bool {
		var err error
		conn, err = net.Dial("tcp", address)
		return err == nil
	})
	return bounded(conn)
}

func startGateway(upstream net.Listener, flags ...string) *process {
	at, adminAt := freeAddress(), freeAddress()
	p := launch(at, *gwproxy, append([]string{"run", "--listen", at, "--admin", adminAt, "--upstream", upstream.Addr().String()}, flags...)...)
	p.admin = adminAt
	dial(adminAt).Close()
	return p
}

func (p *process) status() admin.Status {
	return must(admin.Client{Address: p.admin}.Status(context.Background()))
}

// startHAProxy relays in TCP mode, with its default threads.
func startHAProxy(upstream net.Listener, splice bool) *process {
	at, config := freeAddress(), filepath.Join(*work, "haproxy.cfg")
	options := map[bool]string{true: "option splice-request\n option splice-response"}[splice]
	check(os.WriteFile(config, fmt.Appendf(nil, "global\n maxconn 2000\n tune.pipesize 1048576\n"+
		"listen relay\n mode tcp\n bind %s\n timeout connect 5s\n timeout client 5m\n timeout server 5m\n %s\n server s %s\n", at, options, upstream.Addr()), 0o600))
	return launch(at, "haproxy", "-db", "-f", config)
}

func startRedis(flags ...string) *process {
	at := freeAddress()
	_, port, _ := net.SplitHostPort(at)
	p := launch(at, "redis-server", append([]string{"--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", *work}, flags...)...)
	dial(at).Close()
	return p
}

// cpu returns the seconds that the process has run, in user and kernel mode.
func (p *process) cpu() (seconds float64) {
	for _, file := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))) {
		if text, err := os.ReadFile(file); err == nil {
			seconds += must(strconv.ParseFloat(strings.Fields(string(text))[0], 64)) / 1e9
		}
	}
	return seconds
}

func (p *process) residentKiB() float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))), "VmRSS:")
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64))
}
