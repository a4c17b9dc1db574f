//go:build linux

package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/gnutella"
)

// A distribution is some times, in microseconds.
type distribution []float64

func (d distribution) at(share float64) float64 {
	return slices.Sorted(slices.Values(d))[int(share*float64(len(d)-1))]
}

// usually returns a percentile of the median slice, of times that are in order of arrival. That
// leaves out whatever stalls fewer than half of the slices, as a virtual machine's host does.
func (d distribution) usually(share float64, each int) float64 {
	var all series
	for slice := range slices.Chunk(d, each) {
		all = append(all, slice.at(share))
	}
	return all.median()
}

func (d distribution) String() string {
	return fmt.Sprintf("µs to cross: p50 %.0f, p90 %.0f, p99 %.0f, p99.9 %.0f, most %.0f", d.at(0.5), d.at(0.9), d.at(0.99), d.at(0.999), d.at(1))
}

func allowedCores() (cores []int) {
	var set unix.CPUSet
	check(unix.SchedGetaffinity(0, &set))
	for core := 0; len(cores) < set.Count(); core++ {
		if set.IsSet(core) {
			cores = append(cores, core)
		}
	}
	if len(cores) < 2 {
		panic("this load needs two cores")
	}
	return cores
}

// onCores confines a call, and the processes that it starts.
func onCores(cores []int, do func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, set unix.CPUSet
	for _, core := range cores {
		set.Set(core)
	}
	check(errors.Join(unix.SchedGetaffinity(0, &before), unix.SchedSetaffinity(0, &set)))
	defer func() { check(unix.SchedSetaffinity(0, &before)) }()
	do()
}

// A generator is both ends of some plain links, on one thread that never sleeps. It is an open
// loop: a query is timed from when it was due, so a stall counts against all that it delays.
type generator struct {
	poll    int
	askers  []int
	partial map[int32][]byte // by socket
	events  [256]unix.EpollEvent
	room    []byte
	began   time.Time
	delays  distribution
}

// adopt takes a socket away from Go's poller, which would wake a thread for every packet.
func (g *generator) adopt(conn net.Conn) (fd int) {
	defer conn.Close()
	check(must(conn.(*net.TCPConn).SyscallConn()).Control(func(own uintptr) { fd = must(unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0)) }))
	check(unix.EpollCtl(g.poll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}))
	g.partial[int32(fd)] = nil
	return fd
}

func (g *generator) close() {
	for fd := range g.partial {
		unix.Close(int(fd))
	}
	unix.Close(g.poll)
}

func (g *generator) receive() {
	ready, _ := unix.EpollWait(g.poll, g.events[:], 0)
	for _, event := range g.events[:max(ready, 0)] {
		n := must(unix.Read(int(event.Fd), g.room))
		g.partial[event.Fd] = append(g.partial[event.Fd], g.room[:n]...)
		now, rest := time.Since(g.began), g.partial[event.Fd]
		for len(rest) >= gnutella.HeaderSize && len(rest) >= gnutella.HeaderSize+int(binary.LittleEndian.Uint32(rest[19:])) {
			var f gnutella.Frame
			if f, rest = gnutella.CutFrame(rest); f.Type() == gnutella.TypeQuery && stampOf(f) != 0 {
				g.delays = append(g.delays, float64(now-time.Duration(stampOf(f)))/1e3)
			}
		}
		g.partial[event.Fd] = append(g.partial[event.Fd][:0], rest...)
	}
}

// play sends the queries from first to last, and returns when all that are timed have crossed.
func (g *generator) play(first, last uint64, rate int) {
	var frame []byte
	g.began, g.delays = time.Now(), make(distribution, 0, last-first)
	timed := 0
	for n := first; n < last || len(g.delays) < timed; g.receive() {
		due, now := 1+time.Duration(n-first)*time.Second/time.Duration(rate), time.Since(g.began)
		if now > due+30*time.Second {
			panic("a query was lost")
		}
		if n < last && now >= due {
			if frame = pacedQuery(frame, n, uint64(due)); stampOf(frame) != 0 {
				timed++
			}
			must(unix.Write(g.askers[n%uint64(len(g.askers))], frame))
			n++
		}
	}
}

// A pacedRun is the relay's CPU for each query in microseconds, and their times to cross.
type pacedRun struct {
	cpu    float64
	delays distribution
}

// pace sends single queries over the links in turn, and closes them. The relay is nil for direct links.
func pace(relay *process, links []link, rate int) (run pacedRun) {
	g := &generator{poll: must(unix.EpollCreate1(unix.EPOLL_CLOEXEC)), partial: map[int32][]byte{}, room: make([]byte, 1<<16)}
	defer g.close()
	for _, l := range links {
		g.askers = append(g.askers, g.adopt(l.inside.Conn))
		g.adopt(l.outside.Conn)
	}
	runtime.GC()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	warmUp, measured := uint64(rate), uint64(lasting.Seconds()*float64(rate))
	onCores(allowedCores()[:1], func() {
		if g.play(0, warmUp, rate); relay != nil {
			run.cpu = -relay.cpu()
		}
		if g.play(warmUp, warmUp+measured, rate); relay != nil {
			run.cpu += relay.cpu()
		}
	})
	return pacedRun{run.cpu / float64(measured) * 1e6, g.delays}
}
