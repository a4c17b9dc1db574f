//go:build linux

package main

import (
	"encoding/binary"
	"fmt"
	"net"
	"runtime"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A traffic prepares a load on a router, and returns one step of it. A veth delivers on
// the sender's thread, so that thread's CPU time holds both ends' and the router's.
type traffic func(s *scope, r router) (step func())

// routed measures what the gateway costs the traffic that it does not take.
func routed() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	s := &scope{}
	defer s.end()
	ports := []string{"", "6346", "any"}
	var routers []router
	for _, p := range ports {
		routers = append(routers, newRouter(s, p))
	}
	for _, load := range []struct {
		name string
		traffic
	}{
		{"64 KiB of a download", exchange(64<<10, false)},
		{"the same, in packets of 1,500 bytes", exchange(64<<10, true)},
		{"a request and its reply, of 100 bytes each", exchange(100, false)},
		{"a short connection", shortConnections},
		{"64 bare ACKs on 1,024 flows, with no TCP at the ends", bareACKs},
	} {
		var steps []func()
		for _, r := range routers {
			steps = append(steps, load.traffic(s, r))
		}
		cpu := make([]series, len(routers))
		for range *rounds {
			for i, micros := range takeTurns(routers, steps) {
				cpu[i] = append(cpu[i], micros)
			}
		}
		fmt.Printf("CPU µs for %s\n", load.name)
		for i := 1; i < len(routers); i++ {
			compare("  --ports "+ports[i], cpu[i], "plain routing", cpu[0], "at most 1.10")
		}
	}
}

// takeTurns returns the CPU µs of a step on each router. The turns are short, so that
// the machine's noise falls on all alike.
func takeTurns(routers []router, steps []func()) []float64 {
	const turn = 20 // steps
	spent, count := make([]float64, len(routers)), 0
	gatewayCPU := func(sign float64) {
		for i, r := range routers {
			if r.gateway != nil {
				spent[i] += sign * r.gateway.cpu() / float64(len(routers)) // it idles through the others' turns too
			}
		}
	}
	gatewayCPU(-1)
	for began := time.Now(); time.Since(began) < *lasting; count += turn {
		for i, r := range routers {
			r.Inside.Do(func() {
				before := threadCPU()
				for range turn {
					steps[i]()
				}
				spent[i] += threadCPU() - before
			})
		}
	}
	gatewayCPU(1)
	for i := range spent {
		spent[i] *= 1e6 / float64(count)
	}
	return spent
}

func threadCPU() float64 {
	var now unix.Timespec
	check(unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now))
	return float64(now.Nano()) / 1e9
}

// A bareListener and its connections use blocking calls, which cost the least.
type bareListener struct {
	fd   int
	addr unix.Sockaddr
}

func listenBare(s *scope, r router) (l bareListener) {
	r.Outside.Do(func() { l.fd = must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)) })
	s.Cleanup(func() { unix.Close(l.fd) })
	check(unix.SetsockoptInt(l.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<20))
	check(unix.SetsockoptString(l.fd, unix.SOL_TCP, unix.TCP_CONGESTION, "reno")) // pacing would move work to timers
	limitWaits(l.fd)                                                              // accepted sockets inherit this
	check(unix.Bind(l.fd, &unix.SockaddrInet4{Addr: [4]byte(net.ParseIP(kit.OutsideIP).To4())}))
	check(unix.Listen(l.fd, 16))
	l.addr = must(unix.Getsockname(l.fd))
	return l
}

func limitWaits(fd int) {
	check(unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(patience)))))
}

// connect must run on the inside host.
func (l bareListener) connect() (client, server int) {
	client = must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
	check(unix.SetsockoptInt(client, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<20))
	limitWaits(client)
	check(unix.Connect(client, l.addr))
	server, _, err := unix.Accept4(l.fd, unix.SOCK_CLOEXEC)
	check(err)
	return client, server
}

func pass(from, to int, data []byte) {
	for sent := 0; sent < len(data); {
		sent += must(unix.Write(from, data[sent:]))
	}
	for got := 0; got < len(data); {
		got += must(unix.Read(to, data[got:]))
	}
}

// exchange is a small request, and a reply of some size.
func exchange(size int, unbatched bool) traffic {
	return func(s *scope, r router) func() {
		r.Outside.Sh("ip link set eth0 gso_max_segs " + map[bool]string{true: "1", false: "65535"}[unbatched])
		var client, server int
		l, request, reply := listenBare(s, r), make([]byte, 100), make([]byte, size)
		r.Inside.Do(func() { client, server = l.connect() })
		s.Cleanup(func() { unix.Close(client); unix.Close(server) })
		check(unix.SetsockoptInt(server, unix.SOL_TCP, unix.TCP_NODELAY, 1))
		return func() { pass(client, server, request); pass(server, client, reply) }
	}
}

func shortConnections(s *scope, r router) func() {
	l, data := listenBare(s, r), []byte("GET / HTTP/1.1\r\n\r\n")
	return func() {
		client, server := l.connect()
		pass(client, server, data)
		pass(server, client, data)
		check(unix.SetsockoptLinger(client, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})) // or ports would run out
		unix.Close(client)
		unix.Close(server)
	}
}

// bareACKs is the worst case: the smallest packets, which the outside host drops unread,
// so that nearly all of the time is the router's and its interfaces'.
func bareACKs(s *scope, r router) func() {
	const flows, sourcePortAt = 1024, 34
	r.Gateway.Sh("ip neigh replace 198.18.0.9 dev wan lladdr 02:00:00:00:00:09")
	var lan, own *net.Interface
	var fd int
	r.Gateway.Do(func() { lan = must(net.InterfaceByName("lan")) })
	r.Inside.Do(func() {
		own, fd = must(net.InterfaceByName("eth0")), must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
	})
	s.Cleanup(func() { unix.Close(fd) })
	check(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: own.Index}))
	frame := gopacket.NewSerializeBuffer()
	check(gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: own.HardwareAddr, DstMAC: lan.HardwareAddr, EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolTCP, SrcIP: net.ParseIP(kit.InsideIP), DstIP: net.ParseIP("198.18.0.9")},
		gopacket.Payload("..\x01\xbb\x00\x00\x00\x01\x00\x00\x00\x01\x50\x10\xff\xff\x00\x00\x00\x00")))
	sent := 0
	return func() {
		for range 64 {
			sent++
			binary.BigEndian.PutUint16(frame.Bytes()[sourcePortAt:], uint16(40000+sent%flows))
			must(unix.Write(fd, frame.Bytes()))
		}
	}
}
