// Package servent is a small Gnutella servent for the demo, the lab and the
// tests. It shares file names, floods queries and routes hits back.
package servent

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base32"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	maxRoutes  = 1 << 16
	routeAge   = 10 * time.Minute
	maxResults = 1000 // of one search
)

// Servent is one node of an overlay. It is safe for concurrent use.
type Servent struct {
	// AfterCopy, unless nil, is called after each copy of a query that the servent sends, before it
	// sends the next. It must be set before the first Join.
	AfterCopy func()

	name  string
	files []string

	mu      sync.Mutex
	links   []*Link // in the order that they joined
	routes  *cmt.Table[route]
	queries int
	serving sync.WaitGroup
}

// A route is where a query came from: a link, or this servent's own search.
type route struct {
	from  *Link
	found []string
}

// New returns a servent that shares the named files.
func New(name string, files ...string) *Servent {
	return &Servent{name: name, files: files, routes: cmt.New[route](maxRoutes, routeAge, nil)}
}

// Join starts to serve a link, and closes it when it ends.
func (s *Servent) Join(l *Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links = append(s.links, l)
	s.serving.Go(func() {
		for f, err := l.Receive(); err == nil; f, err = l.Receive() {
			s.handle(l, f)
		}
		l.Close()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.links = slices.DeleteFunc(s.links, func(other *Link) bool { return other == l })
	})
}

// Close ends every link.
func (s *Servent) Close() {
	for _, l := range s.allLinks() {
		l.Close()
	}
	s.Wait()
}

// Wait returns when every link has ended.
func (s *Servent) Wait() { s.serving.Wait() }

// Search sends a query on every link. muid must be new.
func (s *Servent) Search(muid gnutella.MUID, text string, ttl, hops uint8) {
	s.claim(muid, nil)
	payload := gnutella.Query{Flags: [2]byte{0x80}, Text: []byte(text)}.Append(nil)
	s.flood(nil, gnutella.AppendFrame(nil, muid, gnutella.TypeQuery, ttl, hops, payload))
}

// Found returns the results of a search so far, each as "provider: file".
func (s *Servent) Found(muid gnutella.MUID) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.routes.Get(cmt.Key{MUID: muid}, time.Now()); r != nil {
		return slices.Sorted(slices.Values(r.found))
	}
	return nil
}

// Queries returns how many distinct queries have reached the servent.
func (s *Servent) Queries() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queries
}

// Sync returns once every neighbor has handled all that was sent to it, and all
// that it sent meanwhile has been handled here. Links keep order, so a ping
// proves both.
func (s *Servent) Sync(ctx context.Context) error {
	for _, l := range s.allLinks() {
		if err := l.Send(gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypePing, 1, 0, nil)); err != nil {
			return err
		}
		select {
		case <-l.pongs:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// handle leaves write errors to the reader of the link that failed.
func (s *Servent) handle(from *Link, f gnutella.Frame) {
	switch f.Type() {
	case gnutella.TypePing:
		_ = from.Send(gnutella.AppendFrame(nil, f.MUID(), gnutella.TypePong, 1, 0, make([]byte, 14)))
	case gnutella.TypePong:
		select {
		case from.pongs <- struct{}{}:
		default:
		}
	case gnutella.TypeQuery:
		if !s.claim(f.MUID(), from) {
			return
		}
		if hit := s.answer(f); hit != nil {
			_ = from.Send(hit)
		}
		if f.TTL() > 1 {
			s.flood(from, relayed(f))
		}
	case gnutella.TypeHit:
		if back := s.routeHit(f); back != nil && f.TTL() > 1 {
			_ = back.Send(relayed(f))
		}
	}
}

func (s *Servent) claim(muid gnutella.MUID, from *Link) (fresh bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, now := cmt.Key{MUID: muid}, time.Now()
	if s.routes.Get(key, now) != nil {
		return false
	}
	s.routes.Add(key, route{from: from}, now)
	if from != nil {
		s.queries++
	}
	return true
}

func (s *Servent) answer(f gnutella.Frame) gnutella.Frame {
	const resultsPerHit = 10
	query, err := gnutella.ParseQuery(f.Payload())
	if err != nil {
		return nil
	}
	words := strings.Fields(string(gnutella.AppendFolded(nil, query.Text)))
	var results []gnutella.Result
	for i, file := range s.files {
		lacks := func(word string) bool { return !strings.Contains(file, word) }
		if len(results) < resultsPerHit && !slices.ContainsFunc(words, lacks) {
			sum := sha256.Sum256([]byte(file))
			urn := "urn:sha1:" + base32.StdEncoding.EncodeToString(sum[:20])
			results = append(results, gnutella.Result{Index: uint32(i), Size: 3<<20 + uint32(sum[0])<<13, Name: []byte(file), Extensions: []byte(urn)})
		}
	}
	if len(results) == 0 {
		return nil
	}
	hit := gnutella.Hit{Provider: netip.MustParseAddrPort(address), Speed: 1000}
	copy(hit.ServentID[:], s.name)
	return gnutella.AppendFrame(nil, f.MUID(), gnutella.TypeHit, f.Hops()+2, 0, gnutella.AppendHit(nil, hit, results))
}

// routeHit returns the link that a hit goes back on, or keeps its results.
func (s *Servent) routeHit(f gnutella.Frame) *Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.routes.Get(cmt.Key{MUID: f.MUID()}, time.Now())
	if r == nil {
		return nil
	}
	if hit, err := gnutella.ParseHit(f.Payload()); err == nil && r.from == nil {
		for result := range hit.Results {
			if len(r.found) < maxResults {
				r.found = append(r.found, string(bytes.TrimRight(hit.ServentID[:], "\x00"))+": "+string(result.Name))
			}
		}
	}
	return r.from
}

func (s *Servent) flood(except *Link, f gnutella.Frame) {
	for _, l := range s.allLinks() {
		if l == except {
			continue
		}
		err := l.Send(f)
		if err == nil && s.AfterCopy != nil {
			s.AfterCopy()
		}
	}
}

func (s *Servent) allLinks() []*Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.links)
}

func relayed(f gnutella.Frame) gnutella.Frame {
	return gnutella.AppendFrame(nil, f.MUID(), f.Type(), f.TTL()-1, f.Hops()+1, f.Payload())
}
