package inline

import (
	"encoding/binary"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A bench is a tap on a network, which takes every offer.
type bench struct {
	*Tap
	t        *testing.T
	network  kit.Network
	neighbor *net.TCPListener
	legs     chan [2]*net.TCPConn
}

func newBench(t *testing.T) *bench {
	kit.NeedBPF(t)
	b := &bench{t: t, network: kit.NewNetwork(t), legs: make(chan [2]*net.TCPConn, 1)}
	b.neighbor = b.network.Outside.Listen(t, kit.OutsideIP+":6346")
	b.network.Gateway.Do(func() {
		b.Tap = kit.Must(Open(Config{Inside: []netip.Prefix{netip.MustParsePrefix("10.10.0.0/24")}, FromInside: true, Offered: func(o *Offer) {
			if client, server, err := o.Take(); err == nil {
				b.legs <- [2]*net.TCPConn{client, server}
			}
		}}))
		kit.Must(b.Watch(NewRouter(kit.Must(netlink.LinkList()), func(l netlink.Link) bool { return l.Attrs().Name == "lan" })))
	})
	t.Cleanup(func() { kit.Check(t, b.Close()) })
	kit.Check(t, b.SetPorts(func(uint16) bool { return true }))
	kit.Check(t, b.Lease(time.Hour))
	return b
}

func (b *bench) greet() (client, server *net.TCPConn) {
	client, server = b.network.Inside.Dial(b.t, b.neighbor.Addr().String()), kit.Accept(b.t, b.neighbor)
	kit.Write(b.t, client, greeting)
	return client, server
}

func (b *bench) expectLinks(want int) {
	b.t.Helper()
	got := 0
	if kit.Check(b.t, eachLink(b.links, func(flow, link) { got++ })); got != want {
		b.t.Fatalf("the table holds %d links, want %d", got, want)
	}
}

func TestSweepKeepsALinkUntilWellAfterItHasClosed(t *testing.T) {
	b := newBench(t)
	client, _ := b.greet()
	legs := <-b.legs
	kit.Expect(t, legs[0], greeting)

	legs[1].Close()
	kit.Check(t, b.sweep(b.now()+24*time.Hour))
	kit.Cross(t, legs[0], client, "idle, and still taken")

	legs[0].Close()
	kit.Check(t, b.sweep(b.now()+time.Minute))
	b.expectLinks(1)
	kit.Check(t, b.sweep(b.now()+3*time.Minute))
	b.expectLinks(0)
	if len(b.taken.byFlow) != 0 {
		t.Error("its sockets are still held")
	}
}

func TestConnectionsCrossWhileTheTableIsFull(t *testing.T) {
	b := newBench(t)
	flows, links := make([]flow, b.links.MaxEntries()), make([]link, b.links.MaxEntries())
	for i := range flows {
		binary.BigEndian.PutUint32(flows[i].Address[inside][:], uint32(i))
		links[i].ActiveAt = b.now() + time.Hour // out of the background sweep's reach
	}
	kit.Must(b.links.BatchUpdate(flows, links, nil))
	_, server := b.greet()
	if kit.Expect(t, server, greeting); b.Outcomes()["table_full"] != 1 {
		t.Errorf("counted %v", b.Outcomes())
	}

	kit.Check(t, b.sweep(b.now()+2*time.Hour))
	b.expectLinks(0)
	b.greet()
	kit.Expect(t, (<-b.legs)[0], greeting)
}
