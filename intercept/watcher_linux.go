package intercept

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A watcher hears of changes to interfaces, routes, routing rules and tc filters.
type watcher struct {
	events *os.File
	stale  atomic.Bool
}

func newWatcher() (*watcher, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watching the interfaces: %w", err)
	}
	w := &watcher{events: os.NewFile(uintptr(fd), "interface events")}
	w.stale.Store(true)
	// What an event says is never read, so the smallest queue does: overflow is an event too.
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_TC |
		unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_NEXTHOP-1)
	if err := cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups})); err != nil {
		w.close()
		return nil, fmt.Errorf("watching the interfaces: %w", err)
	}
	return w, nil
}

// run calls changed after each burst of events, for at most a fifth of the time.
func (w *watcher) run(changed func()) {
	raw, err := w.events.SyscallConn()
	drain := func(fd uintptr) (heard bool) {
		for range 16 {
			if _, err := unix.Read(int(fd), make([]byte, 1)); errors.Is(err, unix.EAGAIN) {
				break
			}
			heard = true
		}
		return heard
	}
	for err == nil && raw.Read(drain) == nil {
		began := time.Now()
		w.stale.Store(true)
		changed()
		time.Sleep(min(4*time.Since(began), 10*time.Second))
	}
}

func (w *watcher) close() { w.events.Close() }
