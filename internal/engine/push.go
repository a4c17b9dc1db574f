package engine

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A Push retraces the way that a hit came. If the hit was another neighbor's, the neighbor of
// the asker's link knows no such way, so the engine sends a copy to the one that does. Some
// providers need Push without saying so, which makes this hold for every hit.

const (
	maxPushRoutes = 1 << 16
	maxLinksTried = 64 // of one neighbor
)

// A Relay reaches the neighbors that other gateways have links to. It is called under a lock,
// so it must only queue a copy.
type Relay interface {
	// Relays reports whether a Push can be sent on now.
	Relays() bool
	// Relay has the others call [Engine.DeliverPush], and Left [Engine.LeftElsewhere].
	Relay(neighbor cachetable.Neighbor, push gnutella.Frame)
	Left(neighbor cachetable.Neighbor)
}

// RelaysPushes reports whether the engine uses its relay.
func (e *Engine) RelaysPushes() bool { return e.relay != nil }

// A pushRoute is a provider whose hit seemed to come from some neighbor.
type pushRoute struct {
	seemedFrom uint64
	provider   [16]byte
}

type pushRoutes = simplelru.LRU[pushRoute, cachetable.Neighbor]

// addPushRoute remembers that a hit which seems to come from one neighbor really came from another.
func (e *Engine) addPushRoute(seemedFrom *end, hit cachetable.Hit, origin cachetable.Neighbor) {
	if !e.rules.RoutePush {
		return
	}
	if e.pushRoutes == nil {
		e.pushRoutes, _ = simplelru.NewLRU[pushRoute, cachetable.Neighbor](maxPushRoutes, nil) // The size is positive.
	}
	provider := [16]byte(hit.Payload[len(hit.Payload)-16:])
	e.pushRoutes.Add(pushRoute{seemedFrom.peerHash, provider}, origin)
}

func needsPush(h cachetable.Hit) bool {
	hit, err := gnutella.ParseHit(h.Payload)
	return err != nil || hit.NeedsPush()
}

func (e *Engine) canPushFor(en *entry) bool {
	if e.linkTo(en.Neighbor(), cachetable.Neighbor{}) != nil {
		return true
	}
	set := en.State.set
	return set != nil && set.imported && e.relay != nil && e.relay.Relays()
}

// linkTo returns a link that can carry a Push to a neighbor: the asker's own if it has one.
func (e *Engine) linkTo(neighbor, asker cachetable.Neighbor) (found *Link) {
	p := e.peers.byID[neighbor]
	if p == nil {
		return nil
	}
	for _, l := range p.links[:min(len(p.links), maxLinksTried)] {
		if l.send != nil && l.isHealthy() && (found == nil || l.ends[sideOf(neighbor).Other()].ID == asker) {
			found = l
		}
	}
	return found
}

func (l *Link) handlePush(in *Arrival) {
	e, neighbor := l.engine, &l.ends[in.From.Other()]
	provider, ok := in.Frame.PushTarget()
	if !ok || !in.Frame.Whole() || !e.rules.RoutePush {
		return
	}
	e.mu.Lock()
	defer l.unlock()
	if e.pushRoutes == nil {
		return
	}
	origin, ok := e.pushRoutes.Get(pushRoute{neighbor.peerHash, provider})
	if !ok {
		return
	}
	isLinked := e.push(origin, l.ends[in.From].ID, in.Frame)
	if !isLinked && e.relay != nil {
		e.relay.Relay(origin, in.Frame)
	}
}

// push reports whether there is a link to the neighbor.
func (e *Engine) push(neighbor, asker cachetable.Neighbor, push gnutella.Frame) (linked bool) {
	way, to := e.linkTo(neighbor, asker), sideOf(neighbor)
	if way == nil {
		return false
	}
	if way.ends[to.Other()].Role == gnutella.RoleLeaf { // which is cut off if it seems to relay
		push = gnutella.AppendFrame(nil, push.MUID(), push.Type(), push.TTL(), 0, push.Payload())
	}
	way.send(to, push)
	return true
}

// DeliverPush sends another gateway's Push on, if this one has a link to the neighbor.
func (e *Engine) DeliverPush(neighbor cachetable.Neighbor, push gnutella.Frame) {
	e.locked(func() { e.push(neighbor, cachetable.Neighbor{}, push) })
}

// LeftElsewhere forgets the answers of a neighbor that has left another gateway, unless this
// one can still send it a Push.
func (e *Engine) LeftElsewhere(neighbor cachetable.Neighbor, now time.Time) {
	e.locked(func() {
		if e.linkTo(neighbor, cachetable.Neighbor{}) == nil {
			e.table.Disown(neighbor)
			e.addTombstone(neighbor, now)
		}
	})
	e.inBatches(e.table.Sweep)
}
