package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// The number of entries that a listing holds by default, and at most.
const (
	DefaultListed = 100
	MaxListed     = 10_000
)

// Filter selects entries. All that is set must match.
type Filter struct {
	Query    string `json:"query,omitempty"`    // the whole text; case and spacing are ignored
	Neighbor string `json:"neighbor,omitempty"` // an address, with or without a port
	Provider string `json:"provider,omitempty"` // likewise, in any of the entry's hits
	// All must be set to purge with no other field.
	All bool `json:"all,omitempty"`
}

// Matcher checks the filter, and returns it as a function.
func (f Filter) Matcher() (func(engine.Listed) bool, error) {
	text := gnutella.AppendFolded(nil, []byte(f.Query))
	isNeighbor, errNeighbor := matchAddress("neighbor", f.Neighbor)
	isProvider, errProvider := matchAddress("provider", f.Provider)
	provides := func(h cachetable.Hit) bool {
		hit, err := gnutella.ParseHit(h.Payload)
		return err == nil && isProvider(hit.Provider)
	}
	return func(e engine.Listed) bool {
		return (f.Query == "" || bytes.Equal(e.Key.Text, text)) && isNeighbor(e.Key.Neighbor.Addr) &&
			(f.Provider == "" || slices.ContainsFunc(e.Hits, provides))
	}, cmp.Or(errNeighbor, errProvider)
}

func matchAddress(what, text string) (func(netip.AddrPort) bool, error) {
	if exact, err := netip.ParseAddrPort(text); err == nil {
		return func(a netip.AddrPort) bool { return a == exact }, nil
	}
	addr, err := netip.ParseAddr(text)
	if err != nil && text != "" {
		return nil, fmt.Errorf("%s %q is not an address such as 192.0.2.7 or 192.0.2.7:6346", what, text)
	}
	return func(a netip.AddrPort) bool { return text == "" || a.Addr() == addr }, nil
}

// Listing is some of the cache's entries.
type Listing struct {
	Entries []Entry `json:"entries"`
	More    bool    `json:"more"`
}

// Entry describes a cached answer.
type Entry struct {
	Query     string           `json:"query"`
	Neighbor  netip.AddrPort   `json:"neighbor"`
	Mode      string           `json:"mode"`
	TTL       uint8            `json:"ttl"`
	State     string           `json:"state"`
	Seconds   int64            `json:"age_seconds"`
	Hits      int              `json:"hits"`
	Results   int              `json:"results"`
	Providers []netip.AddrPort `json:"providers"` // the first ten
}

// Describe copies what an operator wants to know of an entry.
func Describe(l engine.Listed, now time.Time) Entry {
	e := Entry{
		Query: string(l.Key.Text), Neighbor: l.Key.Neighbor.Addr, Mode: engine.Forward.String(), TTL: l.Key.TTL,
		State: l.State, Seconds: int64(now.Sub(l.Captured).Seconds()), Hits: len(l.Hits), Providers: []netip.AddrPort{},
	}
	if l.Key.Neighbor.Inside {
		e.Mode = engine.Reverse.String()
	}
	for _, h := range l.Hits {
		hit, _ := gnutella.ParseHit(h.Payload) // only hits that parse are kept
		for range hit.Results {
			e.Results++
		}
		if len(e.Providers) < 10 && !slices.Contains(e.Providers, hit.Provider) {
			e.Providers = append(e.Providers, hit.Provider)
		}
	}
	return e
}

// Purged is the answer to a purge.
type Purged struct {
	Entries int `json:"purged"`
}

func list(g Gateway, r *http.Request) (Listing, error) {
	q := r.URL.Query()
	f := Filter{Query: q.Get("query"), Neighbor: q.Get("neighbor"), Provider: q.Get("provider")}
	limit, err := strconv.Atoi(cmp.Or(q.Get("limit"), strconv.Itoa(DefaultListed)))
	if err != nil || limit < 1 || limit > MaxListed {
		return Listing{}, fmt.Errorf("limit must be from 1 to %d", MaxListed)
	}
	if _, err := f.Matcher(); err != nil {
		return Listing{}, err
	}
	return g.List(f, limit), nil
}

func purge(g Gateway, r *http.Request) (Purged, error) {
	// No form, and so no page of another site, can send this type unasked.
	if r.Header.Get("Content-Type") != "application/json" {
		return Purged{}, errors.New("send a filter as application/json")
	}
	var f Filter
	body := json.NewDecoder(io.LimitReader(r.Body, 16<<10))
	body.DisallowUnknownFields()
	if err := body.Decode(&f); err != nil {
		return Purged{}, fmt.Errorf("reading the filter: %w", err)
	}
	if f == (Filter{}) {
		return Purged{}, errors.New("give a query, a neighbor, a provider, or all")
	}
	if _, err := f.Matcher(); err != nil {
		return Purged{}, err
	}
	return Purged{g.Purge(f)}, nil
}
