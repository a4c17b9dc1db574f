package admin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

// The number of entries that a listing holds by default, and at most.
const (
	DefaultListed = 100
	MaxListed     = 10_000
)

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
	Entries int `json:"purged"` // on this gateway
	// Warning says why the rest of a fleet has not been told yet.
	Warning string `json:"warning,omitempty"`
}

func list(g Gateway, r *http.Request) (Listing, error) {
	q := r.URL.Query()
	f := engine.Filter{Query: q.Get("query"), Part: q.Get("contains"), Neighbor: q.Get("neighbor"), Provider: q.Get("provider")}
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
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // A malformed one is not JSON.
	if mediaType != "application/json" {
		return Purged{}, errors.New("send a filter as application/json")
	}
	var f engine.Filter
	body := json.NewDecoder(io.LimitReader(r.Body, 16<<10))
	body.DisallowUnknownFields()
	if err := body.Decode(&f); err != nil {
		return Purged{}, fmt.Errorf("reading the filter: %w", err)
	}
	if f == (engine.Filter{}) {
		return Purged{}, errors.New("give a query, a neighbor, a provider, or all")
	}
	if _, err := f.Matcher(); err != nil {
		return Purged{}, err
	}
	return g.Purge(r.Context(), f), nil
}

func find(g Gateway, r *http.Request) (catalog.Listing, error) {
	var wrong error
	number := func(name string, otherwise, most uint64) uint64 {
		n, err := strconv.ParseUint(cmp.Or(r.URL.Query().Get(name), strconv.FormatUint(otherwise, 10)), 10, 64)
		if err != nil || n > most {
			wrong = fmt.Errorf("%s must be a whole number up to %d", name, most)
		}
		return n
	}
	q := catalog.Query{
		MinSize: number("min_size", 0, catalog.AnySize), MaxSize: number("max_size", catalog.AnySize, catalog.AnySize),
		Prefix: r.URL.Query().Get("prefix"), Limit: int(number("limit", catalog.DefaultLimit, catalog.MaxLimit)),
	}
	if wrong != nil {
		return catalog.Listing{}, wrong
	}
	return g.Find(r.Context(), q), nil
}
