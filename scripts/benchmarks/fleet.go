//go:build linux

package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

const (
	fleetSize     = 4
	fleetRate     = 2000 // queries a second, in all
	fleetQueries  = 30_000
	fleetSearches = 50_000
)

func fleetOnRedis() {
	sharing()
	storeLatency()
	tabuOnRedis()
}

func startMember(far net.Listener, store *process, flags ...string) *process {
	if store == nil {
		return startGateway(far, flags...)
	}
	p := startGateway(far, append(flags, "--store", "redis://"+store.listen)...)
	await("the store", func() bool { return p.status().Store.Up })
	return p
}

func (p *process) redis() redis.UniversalClient {
	return must(must(fleet.ParseAddress("redis://"+p.listen, fleet.TLSFiles{}, "")).Connect(context.Background()))
}

func (p *process) info(field string) float64 {
	client := p.redis()
	defer client.Close()
	_, rest, _ := strings.Cut(must(client.Info(context.Background()).Result()), "\n"+field+":")
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64))
}

// copyOf gives each search a file of its own, with sizes spread around 4 MB.
func copyOf(search uint64) catalog.Copy {
	random := rand.New(rand.NewPCG(2, search))
	return catalog.Copy{Name: fmt.Sprintf("%x river song.ogg", random.Uint32()), Size: uint64(4e6 * math.Exp(random.NormFloat64())), Provider: netip.MustParseAddrPort("192.0.2.7:6346")}
}

func appendFileHit(dst []byte, m gnutella.MUID, c catalog.Copy) []byte {
	result := gnutella.Result{Name: []byte(c.Name), Size: uint32(c.Size), Extensions: filler(140)}
	return gnutella.AppendFrame(dst, m, gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, gnutella.Hit{Provider: c.Provider}, []gnutella.Result{result}))
}

// share sends one stream of searches (Zipf 1.01, one in four with a hit) through
// gateways picked at random, to one neighbor. It returns the share that never crossed.
func share(store *process, seed uint64) float64 {
	far := listen()
	defer far.Close()
	var members []*process
	var links []link
	for range fleetSize {
		m := startMember(far, store, "--settle", "50ms")
		defer m.stop()
		l := openLinks(1, m.listen, far, false)[0]
		members, links = append(members, m), append(links, l)
		go receive(l.inside, func(gnutella.Frame) {})
		go receive(l.outside, func(f gnutella.Frame) {
			if search := stampOf(f); search%4 == 0 {
				_ = l.outside.Send(appendFileHit(nil, f.MUID(), copyOf(search)))
			}
		})
	}
	defer closeLinks(links)
	random, began := rand.New(rand.NewPCG(1, seed)), time.Now()
	searches := rand.NewZipf(random, 1.01, 1, fleetSearches)
	for i := range uint64(fleetQueries) {
		time.Sleep(time.Duration(i)*time.Second/fleetRate - time.Since(began))
		search := searches.Uint64()
		check(links[random.IntN(fleetSize)].inside.Send(appendQuery(nil, muid(i+1, search), search)))
	}
	time.Sleep(300 * time.Millisecond)
	hits := 0.0
	for _, m := range members {
		hits += float64(m.status().Runs[0].Cache.Hit)
	}
	return hits / fleetQueries
}

func sharing() {
	var together, apart, cpu, memory, traffic series
	for round := range uint64(*rounds) {
		store := startRedis()
		empty := store.info("used_memory")
		apart, together = append(apart, share(nil, round)), append(together, share(store, round))
		cpu = append(cpu, store.cpu()/fleetQueries*1e6)
		memory = append(memory, (store.info("used_memory")-empty)/fleetQueries)
		traffic = append(traffic, (store.info("total_net_input_bytes")+store.info("total_net_output_bytes"))/fleetQueries)
		store.stop()
	}
	compare("hit ratio of four gateways that share", together, "apart", apart, "none")
	fmt.Printf("the store, for each query at a gateway: µs of CPU %v; bytes held %v; bytes moved %v\n", cpu, memory, traffic)
}

func storeLatency() {
	var found series
	var delays [2]distribution
	for range *rounds {
		far, store := listen(), startRedis()
		for i, s := range []*process{nil, store} {
			m := startMember(far, s)
			delays[i] = append(delays[i], pace(m, openLinks(8, m.listen, far, false), fleetRate).delays...)
			m.stop()
		}
		found = append(found, timeToFind(far, store))
		store.stop()
		far.Close()
	}
	fmt.Printf("a miss with no store, %v\nwith one, %v\n", delays[0], delays[1])
	fmt.Printf("ms from a hit settling until another gateway finds it, the worst of ten: %v; target: at most 2000\n", found)
}

func timeToFind(far net.Listener, store *process) float64 {
	a, b := startMember(far, store, "--settle", "0s"), startMember(far, store)
	defer a.stop()
	defer b.stop()
	links := openLinks(1, a.listen, far, false)
	defer closeLinks(links)
	var took series
	for search := range uint64(10) {
		c := copyOf(search)
		check(links[0].inside.Send(appendQuery(nil, muid(search+1, 0), 1<<50+search)))
		check(links[0].outside.Send(appendFileHit(nil, must(links[0].outside.Receive()).MUID(), c)))
		began := time.Now()
		await("the file", func() bool {
			return len(must(admin.Client{Address: b.admin}.Find(context.Background(), catalog.Query{MinSize: c.Size, MaxSize: c.Size, Limit: 1})).Files) > 0
		})
		took = append(took, float64(time.Since(began).Milliseconds()))
	}
	return slices.Max(took)
}

// tabuOnRedis searches for single sizes in a tree of 100,000 files, from a cold cache.
func tabuOnRedis() {
	const files, searches = 100_000, 1000
	store, ctx := startRedis(), context.Background()
	defer store.stop()
	client := store.redis()
	defer client.Close()
	index := func() *catalog.Index {
		return catalog.NewIndex(fleet.Nodes{Client: client, Name: "size", Lives: time.Hour}, fleet.Nodes{Client: client, Name: "name", Lives: time.Hour})
	}
	copies := map[catalog.Copy]time.Time{}
	for search := range uint64(files) {
		copies[copyOf(search)] = time.Now().Add(time.Hour)
	}
	check(index().Insert(ctx, copies))
	var lookups, took [2]series
	for round := range uint64(*rounds) {
		for i, x := range []*catalog.Index{index(), index()} {
			if i == 1 {
				x.BySize.Tabu = nil
			}
			began := time.Now()
			for n := range uint64(searches) {
				size := copyOf(round*searches + n).Size
				check(x.Search(ctx, &catalog.Finder{Query: catalog.Query{MinSize: size, MaxSize: size, Limit: 10}}))
			}
			lookups[i] = append(lookups[i], float64(x.BySize.Lookups)/searches)
			took[i] = append(took[i], float64(time.Since(began).Microseconds())/searches)
		}
	}
	compare("reads a search with TPT-C", lookups[0], "without", lookups[1], "none")
	compare("µs a search with TPT-C", took[0], "without", took[1], "none")
}
