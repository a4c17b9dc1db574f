//go:build linux

package e2e

import (
	bin "encoding/binary"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/sim"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestEveryPolicyAnswersARepeatLive(t *testing.T) {
	t.Parallel()
	for _, name := range policies.Names() {
		g, far := relay(t, "--policy", name, "--settle", "0s")
		inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
		inside.Teach(outside, "river song", "river song.ogg")
		inside.ExpectCached(outside, 2, "river song", "river song.ogg")
		inside.Tell(outside, kit.Query(3, "paper kite"))
	}
}

func TestEveryPolicyIsScored(t *testing.T) {
	t.Parallel()
	all := strings.Join(policies.Names(), ",")
	g, far := relay(t, "--shadow", "--policy", all, "--mode", "forward", "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	inside.Teach(outside, "river song", "river song.ogg")
	inside.Tell(outside, kit.Query(2, "river song"))
	for _, runs := range [][]stats.Run{g.stats().Runs, decode[stats.Report](t, succeed(t, "replay", "--json", "--mode", "forward", "--policy", all, mesh)).Runs} {
		for i, name := range policies.Names() {
			if runs[i].Policy != name || runs[i].Cache.Hit == 0 {
				t.Errorf("%s: %+v", name, runs[i])
			}
		}
	}
}

func TestSuperPeerFallsBackOnTheRestLive(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n, "--policy", "superpeer", "--withhold", "--turn", "3s")
	link := func(ip string) (inside, outside kit.Peer) {
		client, server := across(t, n.Inside, listenOutside(t, n, ip))
		return kit.Link(t, client, server, true)
	}
	n.Outside.Sh("ip addr add 198.18.0.3/24 dev eth0")
	toBest, best := link(kit.OutsideIP)
	toOther, other := link("198.18.0.3")
	toOther.Tell(other, kit.Ping(1))
	toBest.Teach(best, "which ranks it", "a.ogg")
	search := func(muid int, text string) {
		toOther.Say(kit.Query(muid, text), kit.Ping(muid))
		other.Hear(kit.Ping(muid))
		toBest.Tell(best, kit.Query(muid, text))
	}
	search(2, "river song")
	best.Tell(toBest, kit.Hit(2, "river song.ogg"))
	search(3, "paper kite")
	other.Hear(kit.Query(3, "paper kite"))
	other.Tell(toOther, kit.Hit(3, "paper kite.ogg"))
	if run := g.stats().Runs[0]; run.Checks.Held != 2 || run.Queries.FromInside-run.Queries.ToOutside != 1 {
		t.Errorf("got %+v", run)
	}
}

func TestFailedDownloadClearsItsProvider(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--policy", "dicas", "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
	hit := kit.Hit(1, "a.ogg")
	copy(hit.Payload()[1:], append(bin.LittleEndian.AppendUint16(nil, uint16(far.Addr().(*net.TCPAddr).Port)), 127, 0, 0, 1))
	inside.Tell(outside, kit.Query(1, "song"))
	outside.Tell(inside, hit)
	download := func(status string) {
		client, server := kit.Dial(t, g.listen), kit.Accept(t, far)
		kit.Cross(t, client, server, "GET /get/0/a.ogg HTTP/1.1\r\n\r\n")
		kit.Cross(t, server, client, "HTTP/1.1 "+status+"\r\n\r\n")
	}
	download("503 Busy")
	inside.Say(kit.Query(2, "song"))
	kit.Must(inside.Receive())
	download("404 Not Found")
	inside.Tell(outside, kit.Query(3, "song"))
	kit.ExpectNoConnection(t, far) // the address in a hit is never dialed
}

func TestSimCommand(t *testing.T) {
	t.Parallel()
	page := filepath.Join(t.TempDir(), "sim.html")
	args := []string{"sim", "gateway", "--quick", "--queries", "3000", "--files", "2000", "--leaves", "2", "--minutes", "10", "--warm-up", "2"}
	result := decode[sim.Result](t, succeed(t, append(args, "--json", "--html", page)...))
	if f := result.Figures[0]; result.Experiment != "gateway" || f.Name != "forward_miss_ratio" || *f.Paper != 0.58 || !strings.HasPrefix(result.Notes[0], "Calibrated") {
		t.Errorf("got %+v", result)
	}
	expectContains(t, succeed(t, args...), "ours", "paper", "58.0%", "--queries 3000")
	dom, picture, _ := browse(t, kit.NewHost(t), "file://"+page)
	expectContains(t, dom, "Miss ratio over time", "Reach: recall", "WCW 2004")
	expectDrawn(t, picture, orange, 200)
	expectOneLine(t, nil, 2, []string{binary, "sim", "gnutella"}, "gateway, dicas")
	expectOneLine(t, nil, 2, []string{binary, "sim", "dicas", "--ttl", "2.5"}, "--ttl", "whole number from 1")
}
