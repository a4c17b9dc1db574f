package inline

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A socket's packets for the outside end are routed by the router itself. Those for the inside
// end cannot be, because the firewall would see both legs of the link. So the process asks the
// router how it would route them, and asks again after every change.

// WidestRoute is the length of the widest prefix that can lead to an inside network. Wider
// routes are default routes, even if a VPN has split one in two.
const WidestRoute = 8

// probingTime is how long an inside end is probed, at every check, after its route has changed.
const probingTime = 10 * time.Second

// A routeQuery describes a packet from the outside end to the inside end, as routing sees it.
type routeQuery struct {
	to, from netip.Addr
	arrival  int // the interface by which it enters the router
	mark     uint32
	// seenOn is the interface by which the latest real packet left. It picks among the next hops
	// of a multipath route.
	seenOn int
}

func newRouteQuery(f flow, l link) routeQuery {
	p := l.Path[outside]
	return routeQuery{to: f.end(inside).Addr(), from: f.end(outside).Addr(), arrival: int(p.IngressIfindex), mark: p.Mark, seenOn: int(p.Ifindex)}
}

// An insideRoute is the router's answer to a routeQuery. The zero value means no route.
type insideRoute struct {
	ifindex int
	nextHop netip.Addr
	mtu     int
	// mac is the interface's own address. After it changes, the inside end must send again before
	// the router takes packets in its name.
	mac string
}

func (r insideRoute) forPrograms() route { return route{uint32(r.ifindex), newNextHop(r.nextHop)} }

// lookup asks for a route. With fibMatch it returns the table's entry, with its prefix and all
// of its next hops.
func (t *Tap) lookup(q routeQuery, fibMatch bool) (netlink.Route, error) {
	options := netlink.RouteGetOptions{IifIndex: q.arrival, SrcAddr: q.from.AsSlice(), Mark: q.mark, FIBMatch: fibMatch}
	t.lookupsMu.Lock()
	defer t.lookupsMu.Unlock()
	found, err := t.lookups.RouteGetWithOptions(q.to.AsSlice(), &options)
	if err != nil {
		return netlink.Route{}, err
	}
	if len(found) == 0 {
		return netlink.Route{}, unix.ENETUNREACH
	}
	return found[0], nil
}

// routeToInside returns how the router would forward the packet now.
func (t *Tap) routeToInside(q routeQuery, r *Router) (insideRoute, error) {
	found, err := t.lookup(q, false)
	if err != nil {
		return insideRoute{}, err
	}
	hop := &netlink.NexthopInfo{LinkIndex: found.LinkIndex, Gw: found.Gw, Via: found.Via}
	if hop.LinkIndex != q.seenOn {
		entry, _ := t.lookup(q, true) // Without it, the first answer stands.
		at := slices.IndexFunc(entry.MultiPath, func(h *netlink.NexthopInfo) bool {
			return h.LinkIndex == q.seenOn && h.Flags&unix.RTNH_F_DEAD == 0
		})
		if at >= 0 {
			hop = entry.MultiPath[at]
		}
	}
	gateway := hop.Gw
	if via, ok := hop.Via.(*netlink.Via); ok {
		gateway = via.Addr
	}
	next, _ := netip.AddrFromSlice(gateway) // It is not valid if the host is on the link.
	result := insideRoute{ifindex: hop.LinkIndex, nextHop: cmp.Or(next.Unmap(), q.to), mtu: cmp.Or(found.MTU, math.MaxUint16)}
	if l := r.byIndex[hop.LinkIndex]; l != nil {
		result.mtu = min(result.mtu, l.Attrs().MTU)
		result.mac = string(l.Attrs().HardwareAddr)
	}
	return result, nil
}

var errUnroutable = errors.New("the route to its inside end cannot be followed")

// routeAtTakeover also checks the lookup against the path that the link's packets really take.
func (t *Tap) routeAtTakeover(q routeQuery, r *Router) (insideRoute, error) {
	found, err := t.routeToInside(q, r)
	switch {
	case err != nil:
		return found, fmt.Errorf("%w: looking it up failed (%w)", errUnroutable, err)
	case found.ifindex != q.seenOn:
		return found, fmt.Errorf("%w: its packets leave by %s, but a lookup by address, interface and mark gives %s", errUnroutable, r.name(q.seenOn), r.name(found.ifindex))
	case !r.isInside[found.ifindex]:
		return found, fmt.Errorf("%w: %s is no longer an inside interface", errUnroutable, r.name(found.ifindex))
	}
	return found, nil
}

// staysInside reports whether a connection's outside end is really an inside host, which NAT has
// given a public address (hairpin NAT). Such a connection never crosses the WAN.
func (t *Tap) staysInside(f flow, l link, r *Router) bool {
	if !r.isInside[int(l.Path[outside].IngressIfindex)] {
		return false
	}
	// A router with one interface has its real outside behind the inside interface too.
	onward, err := t.lookup(routeQuery{to: f.end(outside).Addr()}, false)
	return err != nil || !r.isInside[onward.LinkIndex]
}

// followRoutes updates the route of each taken link, and the MTU towards each inside host.
func (t *Tap) followRoutes(r *Router, watched []hook) error {
	isWatched := map[int]bool{}
	for _, h := range watched {
		isWatched[h.insideIndex] = true
	}
	mtus := map[netip.Addr]int{}
	err := t.eachOpenLink(func(f flow, l link, carried *takenLink) {
		q := newRouteQuery(f, l)
		if carried.router != r || carried.query != q {
			t.followRoute(f, carried, q, r, isWatched)
		}
		// A socket's packets enter the router where the inside end's last did. If that place may
		// be out of date, the answer to a probe corrects it. A probe can be lost, so it is repeated.
		if time.Since(carried.movedAt) < probingTime || !r.isRunning(int(l.Path[inside].Ifindex)) {
			probe(carried.sockets[inside])
		}
		t.taken.noteInterfaces(carried, r.name(carried.route.ifindex), r.name(int(l.Path[inside].Ifindex)))
		if mtu := carried.route.mtu; mtu > 0 && mtu < carried.largestPacket {
			mtus[q.to] = min(mtu, cmp.Or(mtus[q.to], mtu))
		}
	})
	return errors.Join(err, t.setMTUs(mtus))
}

func (t *Tap) followRoute(f flow, carried *takenLink, q routeQuery, r *Router, isWatched map[int]bool) {
	carried.router = r
	carried.query = q
	found, err := t.routeToInside(q, r)
	switch {
	case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH), errors.Is(err, unix.EACCES):
		found = insideRoute{} // The router would drop the outside end's packets too.
	case err != nil:
		return // The uplink that the query names has gone, which says nothing about the inside.
	case isWatched[found.ifindex]:
	case t.leadsOutside(q, found):
		found = insideRoute{} // The inside network is down, and may come back.
	default:
		carried.reset() // The outside end's packets now reach the inside end unseen.
		return
	}
	if found == carried.route || t.setRoute(f, carried.synSeq, found.forPrograms()) != nil {
		return
	}
	carried.route = found
	carried.movedAt = time.Now()
}

// leadsOutside reports whether a route is a default route, or sends a packet back by its uplink.
func (t *Tap) leadsOutside(q routeQuery, found insideRoute) bool {
	if found.ifindex == q.arrival {
		return true
	}
	entry, err := t.lookup(q, true)
	if err != nil || entry.Dst == nil {
		return true
	}
	bits, _ := entry.Dst.Mask.Size()
	return bits < WidestRoute
}

// setMTUs makes these the only hosts whose packets are limited, beyond what their links agreed.
func (t *Tap) setMTUs(mtus map[netip.Addr]int) (err error) {
	cable := int(t.hold.cable.Load())
	for host := range t.mtus {
		if mtus[host] == 0 {
			_ = t.namespace.limitMTU(cable, host, 0) // It fails only if the route is gone already.
		}
	}
	for host, mtu := range mtus {
		if t.mtus[host] == mtu {
			continue
		}
		if failure := t.namespace.limitMTU(cable, host, mtu); failure != nil {
			err = fmt.Errorf("limiting packets for %v to %d bytes: %w", host, mtu, failure)
			delete(mtus, host)
		}
	}
	t.mtus = mtus
	return err
}
