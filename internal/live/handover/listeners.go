package handover

import (
	"context"
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Listeners are a process's. It shares them with its successor, so no client is refused
// in between. The zero value has none. They are not safe for concurrent use.
type Listeners struct {
	open      map[string]*net.TCPListener // by purpose and address, as configured
	inherited map[string]*os.File
}

// Open returns the predecessor's listener, if that had the same purpose and address, or a new one.
func (ls *Listeners) Open(purpose string, how net.ListenConfig, address string) (l net.Listener, err error) {
	name := purpose + " " + address
	if file := ls.inherited[name]; file != nil {
		l, err = net.FileListener(file)
	} else if l, err = how.Listen(context.Background(), "tcp", address); errors.Is(err, syscall.EADDRINUSE) {
		l, err = ls.openBeside(how, address)
	}
	if err != nil {
		return nil, err
	}
	if ls.open == nil {
		ls.open = map[string]*net.TCPListener{}
	}
	ls.open[name] = l.(*net.TCPListener)
	return l, nil
}

// openBeside is for an address that overlaps one of the predecessor's, as 0.0.0.0:9346 does
// 127.0.0.1:9346. Both sockets must allow that, which they do only for the moment.
func (ls *Listeners) openBeside(how net.ListenConfig, address string) (net.Listener, error) {
	for name, file := range ls.inherited {
		if raw, err := file.SyscallConn(); err == nil && ls.open[name] == nil {
			sharePort(raw, 1)
			defer sharePort(raw, 0)
		}
	}
	control := how.Control
	how.Control = func(network, address string, raw syscall.RawConn) error {
		if len(ls.inherited) > 0 {
			sharePort(raw, 1)
		}
		if control == nil {
			return nil
		}
		return control(network, address, raw)
	}
	l, err := how.Listen(context.Background(), "tcp", address)
	if err == nil {
		raw, _ := l.(*net.TCPListener).SyscallConn() // it is open
		sharePort(raw, 0)
	}
	return l, err
}

func sharePort(raw syscall.RawConn, on int) {
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, on) }) // or the bind fails
}

func (ls *Listeners) closeInherited() {
	for _, file := range ls.inherited {
		file.Close()
	}
	ls.inherited = nil
}

func (ls *Listeners) bequeath() (names []string, sockets []syscall.Conn) {
	for name, l := range ls.open {
		names, sockets = append(names, name), append(sockets, l)
	}
	return names, sockets
}
