package stats

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// TotalsKept is how many servents of each side are remembered beyond their links.
const TotalsKept = 4096

// Totals are the sums of all links, open or finished, the busiest servent first.
type Totals struct {
	Servents  []Total `json:"servents"`  // inside
	Neighbors []Total `json:"neighbors"` // outside
	// Forgotten counts those that had to give way, the longest gone first.
	Forgotten uint64 `json:"forgotten"`
}

// Total is one servent's.
type Total struct {
	// Address has a port only if it is known where the servent listens.
	Address string `json:"address"`
	Agent   string `json:"agent"`
	Open    uint64 `json:"open_links"`
	Links   uint64 `json:"links"`
	// TLS and G2 are how many of them went on in those protocols. Such a link counts once it has
	// ended, or at once if it is left to the kernel.
	TLS uint64 `json:"tls_links"`
	G2  uint64 `json:"g2_links"`
	Use
}

func (t Total) plus(l Link, side engine.Side) Total {
	t.Agent = cmp.Or([2]string{l.InsideAgent, l.OutsideAgent}[side], t.Agent)
	t.Links++
	t.add(l.Use)
	return t
}

// Ledger adds up finished links. The zero value is empty. It is safe for concurrent use.
type Ledger struct {
	mu        sync.Mutex
	sides     [2]*simplelru.LRU[netip.AddrPort, Total]
	forgotten uint64
}

// Add takes a link that has ended.
func (g *Ledger) Add(l Link, protocol gnutella.Protocol) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for side, host := range l.hosts {
		if g.sides[side] == nil {
			g.sides[side], _ = simplelru.NewLRU[netip.AddrPort, Total](TotalsKept, nil) // the size is valid
		}
		total, _ := g.sides[side].Peek(host)
		total = total.plus(l, engine.Side(side))
		switch protocol {
		case gnutella.TLS:
			total.TLS++
		case gnutella.G2:
			total.G2++
		}
		if g.sides[side].Add(host, total) {
			g.forgotten++
		}
	}
}

// Totals adds the links that are still open to those that have ended.
func (g *Ledger) Totals(open []Link) Totals {
	g.mu.Lock()
	defer g.mu.Unlock()
	return Totals{Servents: g.side(engine.Inside, open), Neighbors: g.side(engine.Outside, open), Forgotten: g.forgotten}
}

func (g *Ledger) side(side engine.Side, open []Link) []Total {
	byHost := map[netip.AddrPort]Total{}
	if finished := g.sides[side]; finished != nil {
		for _, host := range finished.Keys() {
			byHost[host], _ = finished.Peek(host)
		}
	}
	for _, l := range open {
		total := byHost[l.hosts[side]].plus(l, side)
		total.Open++
		byHost[l.hosts[side]] = total
	}
	totals := make([]Total, 0, len(byHost))
	for host, total := range byHost {
		if total.Address = host.String(); host.Port() == 0 {
			total.Address = host.Addr().String()
		}
		totals = append(totals, total)
	}
	slices.SortFunc(totals, func(a, b Total) int { return cmp.Or(a.busier(b.Use), cmp.Compare(a.Address, b.Address)) })
	return totals
}
