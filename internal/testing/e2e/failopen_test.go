//go:build linux

package e2e

import (
	"bytes"
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestFrozenInlineGatewayLetsLinksCross(t *testing.T) {
	n := inlineNetwork(t)
	g, neighbor := hijack(t, n), listenOutside(t, n, kit.OutsideIP)
	inside, outside := expectCaching(t, n.Inside, neighbor)
	g.freeze()
	frozen := time.Now()
	// This one is held for the process, and crosses when its sender repeats it.
	client, server := across(t, n.Inside, neighbor)
	lateInside, lateOutside := kit.Link(t, client, server, true)
	expectFailOpen(t, frozen, n.Inside, neighbor)

	g.signal(syscall.SIGCONT)
	expectServed(inside, outside)
	g.expectHandshakes("late=1 paused=1 taken=1")
	expectUnserved(lateInside, lateOutside)
	expectBulk(lateInside, lateOutside)
	kit.Eventually(t, "it takes links again", func() bool {
		client, server := across(t, n.Inside, neighbor)
		kit.Link(t, client, server, true)
		return g.status().Inline.Handshakes["taken"] > 1
	})
}

func TestKillResetsBusyLinksWithNoWrongByte(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(masquerade + ";" + statefulForward)
	g := hijack(t, n)
	var ends sync.WaitGroup
	var received atomic.Int64
	for _, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
		inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, ip))
		expectBulk(inside, outside)
		for _, end := range []kit.Peer{inside, outside} {
			ends.Go(func() {
				for i := 0; i < 5000 && end.Send(bulkyFrame(i)) == nil; i++ {
					time.Sleep(time.Millisecond)
				}
			})
			ends.Go(func() {
				for i := 0; ; i++ {
					f, err := end.Receive()
					if err != nil {
						// The writer may have been told of the reset instead.
						if !isReset(err) {
							t.Errorf("ended with %v", err)
						}
						return
					}
					if received.Add(1); !bytes.Equal(f, bulkyFrame(i)) {
						t.Errorf("frame %d is wrong", i)
					}
				}
			})
		}
	}
	kit.Eventually(t, "the links are busy", func() bool { return received.Load() > 100 })
	g.kill()
	call(t, n.Gateway, binary, "rules", "remove") // at once, as the service does
	ends.Wait()
}

func TestKillResetsIdleLinksAtOnce(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijack(t, n, "--intercept", method)
		inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		kit.Check(t, errors.Join(inside.Conn.(*net.TCPConn).SetKeepAlive(false), outside.Conn.(*net.TCPConn).SetKeepAlive(false)))
		g.kill()
		kit.ExpectReset(t, inside.Conn)
		kit.ExpectReset(t, outside.Conn)
	})
}

// dropResets adds (-A) or deletes (-D) a rule by which both hosts miss every reset.
func dropResets(n kit.Network, how string) {
	for _, h := range []*kit.Host{n.Inside, n.Outside} {
		h.Sh("for c in iptables ip6tables; do $c " + how + " INPUT -p tcp --tcp-flags RST RST -j DROP; done")
	}
}

func awaitCableGone(t *testing.T, n kit.Network) {
	t.Helper()
	kit.Eventually(t, "the namespace is gone", func() bool { return !strings.Contains(n.Gateway.Sh("ip link"), "gwproxy0") })
}

// Both ends miss the resets of the kill, and go on sending.
func TestEndsThatMissedTheResetNeverMeet(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]lanKind{"plain": nil, "bridge": bridged, "no Ethernet header": tunneled} {
		for _, then := range []string{"nothing", "a restart", "rules remove"} {
			t.Run(fmt.Sprint(name, ", then ", then), func(t *testing.T) {
				n := inlineNetwork(t)
				if kind != nil {
					replaceLAN(t, n, kind)
				}
				g := hijack(t, n)
				var ends []kit.Peer
				for _, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
					inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, ip))
					ends = append(ends, inside, outside)
				}
				dropResets(n, "-A")
				g.kill()
				awaitCableGone(t, n)
				switch then {
				case "a restart":
					expectContains(t, hijack(t, n).log(), "an earlier run left")
				case "rules remove":
					dropResets(n, "-D")
					defer pauseRulesRemove(t, n.Gateway)()
				}
				ends = slices.DeleteFunc(ends, func(end kit.Peer) bool {
					// A late acknowledgement may have drawn its reset already.
					return errors.Is(end.Send(append(kit.Ping(1), bulkyFrame(1)[:3000]...)), syscall.ECONNRESET)
				})
				if then != "rules remove" {
					dropResets(n, "-D")
				}
				for _, end := range ends {
					kit.ExpectReset(t, end.Conn)
				}
			})
		}
	}
}

// pauseRulesRemove runs 'rules remove', and freezes it once it says that it is waiting for the
// ends of a dead gateway's links. resume lets it finish, and checks that it really waited.
func pauseRulesRemove(t *testing.T, router *kit.Host) (resume func()) {
	began := time.Now()
	removal := spawn(t, router, exec.Command(binary, "rules", "remove"))
	kit.Eventually(t, "it says that it waits", func() bool { return strings.Contains(removal.log(), "waiting 3s") })
	removal.freeze()
	return func() {
		removal.signal(syscall.SIGCONT)
		kit.Eventually(t, "it ends", removal.hasExited)
		expectContains(t, removal.log(), "Removed the rules")
		if took := time.Since(began); took < 3*time.Second {
			t.Errorf("it ended after only %v", took)
		}
	}
}

func TestFloodsFillOnlyBoundedTables(t *testing.T) {
	n := inlineNetwork(t)
	g, neighbor := hijack(t, n, "--max-per-source", "20"), listenOutside(t, n, kit.OutsideIP)
	inside, outside := expectCaching(t, n.Inside, neighbor)
	pushedOutClient, pushedOutServer := across(t, n.Inside, neighbor)

	var flood net.Conn
	n.Inside.Do(func() { flood = kit.Must(net.Dial("ip4:tcp", kit.OutsideIP)) })
	defer flood.Close()
	syn := []byte("..\x00\x09\x00\x00\x00\x01\x00\x00\x00\x00\x50\x02\xff\xff\x00\x00\x00\x00") // with no checksum, so never answered
	for port := range uint16(50_000) {
		byteorder.BigEndian.PutUint16(syn, port)
		kit.Write(t, flood, syn)
	}
	expectUnserved(kit.Link(t, pushedOutClient, pushedOutServer, true))
	expectCaching(t, n.Inside, neighbor)

	for range 100 {
		client, server := across(t, n.Inside, neighbor)
		inside, outside := kit.Link(t, client, server, false)
		inside.Tell(outside, kit.Ping(1))
	}
	g.expectHandshakes("declined=82 taken=20")
	expectServed(inside, outside)
}
