//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestALogThatNobodyReadsStopsNothing(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	before, neighbor := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
	unread, log, err := os.Pipe()
	kit.Check(t, err)
	defer unread.Close()
	cmd := exec.Command(binary, "run", "--inside", kit.InsideNetworks, "--intercept", "tproxy", "--log-queries", "--drain", "0s")
	cmd.Stderr = log
	n.Gateway.Do(func() { kit.Check(t, cmd.Start()) })
	defer cmd.Process.Kill() //nolint:errcheck // it has exited, unless the test failed
	log.Close()
	ask := func(path string) string {
		out, _, _ := call(t, n.Gateway, kit.Program(t, "curl"), "-s", "--noproxy", "*", "127.0.0.1:9346"+path)
		return out
	}
	kit.Eventually(t, "it is ready", func() bool { return ask("/healthz") == "ok\n" })

	client, server := across(t, n.Inside, neighbor)
	inside, outside := kit.Link(t, client, server, false)
	for i := range 1000 {
		inside.Tell(outside, kit.Query(i, fmt.Sprint(i, strings.Repeat("x", 3000))))
	}
	n.Inside.Do(func() { kit.ExpectRefusal(t, "["+kit.OutsideIP6+"]:6346") })
	if numberAfter(ask("/metrics"), "\ngwproxy_log_lines_dropped_total") == 0 {
		t.Error("no dropped line was counted")
	}
	kit.Check(t, cmd.Process.Signal(syscall.SIGTERM))
	kit.Check(t, cmd.Wait())
	expectRules(t, n.Gateway, before)
}

// removals counts the entries that have left the cache, for any reason.
func (g *gateway) removals() (total uint64) {
	for _, n := range g.stats().Runs[0].Removed {
		total += n
	}
	return total
}

// The two queries wait in the gateway's own socket, and no write ever blocks.
func TestQueriesThatTheNeighborNeverTookTeachNothing(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{{"--shadow=false"}, {"--shadow", "--mode", "forward"}} {
		t.Run(flags[0], func(t *testing.T) {
			t.Parallel()
			g, far := relay(t, append(flags, "--settle", "1m")...)
			kit.Check(t, withSocket(func(fd int) error {
				return syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_RCVBUF, 2048)
			})("", "", kit.Must(far.SyscallConn())))
			inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
			entries := func(n uint64) func() bool {
				return func() bool { return uint64(g.stats().Runs[0].Stored.Entries) == n }
			}
			inside.Say(bulkyFrame(1), kit.Query(1, "song"), kit.Query(2, "song"))
			kit.Eventually(t, "they are recorded, and then given up", func() bool { return g.removals() > 0 && entries(0)() })

			outside.Hear(bulkyFrame(1), kit.Query(1, "song"), kit.Query(2, "song"))
			muid := 2
			kit.Eventually(t, "the link teaches again", func() bool {
				muid++
				inside.Tell(outside, kit.Query(muid, "song"))
				return entries(1)()
			})

			// A second link stalls from now on. By the time that it is given up, the first link
			// has been looked at just as often.
			stalled, _ := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
			removedBefore := g.removals()
			stalled.Say(bulkyFrame(2), kit.Query(1000, "never read"))
			kit.Eventually(t, "the second link's query is given up", func() bool {
				return g.removals() > removedBefore && !g.cached(t, "never read")
			})
			if !entries(1)() {
				t.Error("a link that reads was taken for stalled")
			}
		})
	}
}

func TestAnAskerThatLeavesLeavesNoHalfAnswer(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(asker kit.Peer){
		"Bye":        func(asker kit.Peer) { asker.Say(gnutella.AppendFrame(nil, kit.MUID(9), gnutella.TypeBye, 1, 0, nil)) },
		"half-close": func(asker kit.Peer) { kit.Check(t, asker.Conn.(*net.TCPConn).CloseWrite()) },
	} {
		g, far := relay(t, "--settle", "1m")
		inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
		if inside.Teach(outside, "song", "first of ten.ogg"); g.stats().Runs[0].Stored.Hits != 1 {
			t.Fatal("nothing was recorded")
		}
		leave(inside)
		kit.Eventually(t, "the answer is dropped after a "+name, func() bool { return g.stats().Runs[0].Stored.Entries == 0 })
	}
}

func TestListGivesTheMostRecentlyUsed(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
	for i := range 50 {
		inside.Tell(outside, kit.Query(i, fmt.Sprint("song ", i)))
		outside.Tell(inside, kit.Hit(i, "a.ogg"))
	}
	inside.ExpectCached(outside, 99, "song 7", "a.ogg")
	body, _ := g.get("/api/cache?limit=2")
	if l := decode[admin.Listing](t, body); len(l.Entries) != 2 || l.Entries[0].Query != "song 7" || l.Entries[1].Query != "song 49" || !l.More {
		t.Errorf("got %+v", l)
	}
}
