//go:build linux

package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

func engineAlone() {
	var one, two series
	allocations := 0
	for range *rounds {
		out := must(exec.Command("go", "test", "./internal/engine", "-run", "^$", "-bench", "Pass|CacheHit", "-cpu", "1,2").Output())
		for _, row := range regexp.MustCompile(`Benchmark(\S+)\s+\d+\s+([\d.]+) ns/op.* (\d+) allocs`).FindAllStringSubmatch(string(out), -1) {
			allocations += must(strconv.Atoi(row[3]))
			if rates := map[string]*series{"CacheHit": &one, "CacheHit-2": &two}[row[1]]; rates != nil {
				*rates = append(*rates, 1e3/must(strconv.ParseFloat(row[2], 64)))
			}
		}
	}
	fmt.Printf("allocations to pass a frame or serve a cache hit: %d; target: 0\n", allocations)
	compare("million cache hits a second on two cores", two, "on one", one, "none, since the engine has one lock")
}

// recompression plays the recording's deflated links through a gateway that caches
// nothing, and counts the bytes that reach the outside.
func recompression() {
	type turn struct {
		outbound bool
		data     []byte
	}
	inside, links := netip.MustParseAddr("10.10.0.2"), map[netip.Addr][]turn{}
	check((&capture.Source{Names: []string{"testdata/mixed-mesh.pcap"}}).Read(func(s *capture.Segment) {
		neighbor := map[bool]netip.Addr{true: s.Dst.Addr(), false: s.Src.Addr()}[s.Src.Addr() == inside]
		if len(s.Payload) > 0 {
			links[neighbor] = append(links[neighbor], turn{s.Src.Addr() == inside, bytes.Clone(s.Payload)})
		}
	}))
	var ours, theirs int64
	for _, turns := range links {
		if !bytes.Contains(turns[1].data, []byte("Content-Encoding: deflate")) {
			continue
		}
		far := listen()
		gateway := startGateway(far, "--settle", "4m", "--join=false")
		client := dial(gateway.listen)
		server := accept(far)
		arrived := make(chan int64)
		go func() { n, _ := io.Copy(io.Discard, server); arrived <- n }()
		go io.Copy(io.Discard, client) //nolint:errcheck // ends with the connection
		for _, t := range turns {
			if t.outbound {
				theirs += int64(must(client.Write(t.data)))
			} else {
				must(server.Write(t.data))
			}
			time.Sleep(5 * time.Millisecond) // so that no two of the servent's flushes merge
		}
		check(client.(*net.TCPConn).CloseWrite())
		ours += <-arrived
		gateway.stop()
		far.Close()
	}
	compare("kB to the outside", series{float64(ours) / 1e3}, "as the servent compressed them", series{float64(theirs) / 1e3}, "at most 1.02")
}

// timed runs a command, and returns its seconds, its peak memory in MB, and the cores that it kept busy.
func timed(name string, args ...string) (seconds, megabytes, cores float64) {
	// A child's peak starts at its parent's, which an earlier load may have raised.
	debug.FreeOSMemory()
	check(os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
	cmd, began := exec.Command(name, args...), time.Now()
	check(cmd.Run())
	seconds, state := time.Since(began).Seconds(), cmd.ProcessState
	return seconds, float64(state.SysUsage().(*syscall.Rusage).Maxrss) / 1e3, (state.UserTime() + state.SystemTime()).Seconds() / seconds
}

func replayBesideTshark() {
	file := filepath.Join(*work, "gateway.pcap")
	defer os.Remove(file)
	generate := func(minutes int) (megabytes float64) {
		timed(*gwproxy, "sim", "gateway", "--skew", "1.03", "--warm-up", "0", "--minutes", strconv.Itoa(minutes), "--pcap", file, "--pcap-only")
		return float64(must(os.Stat(file)).Size()) / 1e6
	}
	size := generate(*minutes)
	// tshark takes minutes, so it runs once.
	peerTime, peerMemory, _ := timed("tshark", "-n", "-r", file, "-T", "fields", "-e", "gnutella.header.id", "-e", "gnutella.query.search")
	var seconds, memory, cores, peerTimes, peerMemories series
	for range *rounds {
		s, m, c := timed(*gwproxy, "replay", file)
		cores = append(cores, c)
		seconds, memory, peerTimes, peerMemories = append(seconds, s), append(memory, m), append(peerTimes, peerTime), append(peerMemories, peerMemory)
	}
	fmt.Printf("a capture of %.0f MB; cores kept busy: %v; target: at least 1.6\n", size, cores)
	compare("seconds", seconds, "tshark", peerTimes, "at most 0.083")
	compare("MB of memory", memory, "tshark", peerMemories, "at most 0.1")
	larger := generate(10 * *minutes)
	s, m, _ := timed(*gwproxy, "replay", file)
	compare(fmt.Sprintf("seconds a GB at %.0f MB, in %.0f MB of memory", larger, m), series{s / larger * 1e3}, "at the first size", series{seconds.median() / size * 1e3}, "about 1")
}
