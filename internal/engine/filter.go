package engine

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// Filter selects entries. All that is set must match.
type Filter struct {
	Query    string `json:"query,omitempty"`    // the whole text; case and spacing are ignored
	Neighbor string `json:"neighbor,omitempty"` // an address, with or without a port
	Provider string `json:"provider,omitempty"` // likewise, in any of the entry's hits
	// Part is in the text. It is only for listing: an older gateway would purge without it.
	Part string `json:"-"`
	// All must be set to purge with no other field.
	All bool `json:"all,omitempty"`
}

// Matcher checks the filter, and returns it as a function.
func (f Filter) Matcher() (func(Listed) bool, error) {
	text, part := gnutella.AppendFolded(nil, []byte(f.Query)), gnutella.AppendFolded(nil, []byte(f.Part))
	isNeighbor, errNeighbor := matchAddress("neighbor", f.Neighbor)
	isProvider, errProvider := matchAddress("provider", f.Provider)
	provides := func(h cachetable.Hit) bool {
		hit, err := gnutella.ParseHit(h.Payload)
		return err == nil && isProvider(hit.Provider)
	}
	return func(e Listed) bool {
		return (f.Query == "" || bytes.Equal(e.Key.Text, text)) && bytes.Contains(e.Key.Text, part) && isNeighbor(e.Key.Neighbor.Addr) &&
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
