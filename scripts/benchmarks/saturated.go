//go:build linux

package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// The mix: 42% repeats of popular searches. The rest are new, and as in the paper
// 7% of those draw a hit.
const (
	saturatingLinks = 4
	popular         = 10_000
	batch           = 500
)

type operation struct {
	search           uint64
	repeat, answered bool
}

func operations(link int) func() operation {
	random, next := rand.New(rand.NewPCG(1, uint64(link))), uint64(link+1)<<32
	return func() operation {
		if next++; random.IntN(100) < 42 {
			return operation{search: random.Uint64N(popular), repeat: true}
		}
		return operation{search: next, answered: random.IntN(100) < 7}
	}
}

// saturate runs each link's round of a batch over and over, and returns millions of
// queries for each CPU second of the server, once its cache has filled.
func saturate(server *process, round func(link int) func()) float64 {
	var done atomic.Int64
	var stop atomic.Bool
	var senders sync.WaitGroup
	for link := range saturatingLinks {
		senders.Go(func() {
			for next := round(link); !stop.Load(); done.Add(batch) {
				next()
			}
		})
	}
	time.Sleep(*lasting)
	queries, cpu := done.Load(), server.cpu()
	time.Sleep(*lasting)
	queries, cpu = done.Load()-queries, server.cpu()-cpu
	stop.Store(true)
	senders.Wait()
	return float64(queries) / cpu / 1e6
}

var ping = gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypePing, 1, 0, nil)

// appendBatch ends with a ping. A query's stamp says whether it is to be answered, as a repeat is
// if the cache rechecks it.
func appendBatch(dst []byte, next func() operation, unique *uint64) []byte {
	for range batch {
		op, stamp := next(), uint64(0)
		*unique++
		if op.answered || op.repeat {
			stamp = 2
		}
		dst = appendQuery(dst, muid(*unique, stamp), op.search)
	}
	return append(dst, ping...)
}

func saturateGateway(deflate bool) (rate float64) {
	far := listen()
	defer far.Close()
	// At this rate the miss table holds under a second, so answers must settle sooner.
	gateway := startGateway(far, "--settle", "50ms")
	defer gateway.stop()
	links := openLinks(saturatingLinks, gateway.listen, far, deflate)
	defer closeLinks(links)
	teach(links[0], popular)
	time.Sleep(100 * time.Millisecond)
	rate = saturate(gateway, func(i int) func() {
		l, next, unique, pongs := links[i], operations(i), uint64(i+1)<<40, make(chan struct{})
		var queries, hits []byte
		go receive(l.outside, func(f gnutella.Frame) {
			if f.Type() == gnutella.TypePing {
				check(l.outside.Send(append(hits, f...)))
				hits = hits[:0]
			} else if stampOf(f) == 2 {
				hits = appendHit(hits, f.MUID())
			}
		})
		go receive(l.inside, func(f gnutella.Frame) {
			if f.Type() == gnutella.TypePing {
				pongs <- struct{}{}
			}
		})
		return func() {
			queries = appendBatch(queries[:0], next, &unique)
			check(l.inside.Send(queries))
			<-pongs
		}
	})
	run := gateway.status().Runs[0]
	if share := float64(run.Cache.Hit+run.Checks.Rechecks) / float64(run.Cache.Cacheable()); share < 0.40 || share > 0.43 {
		panic(fmt.Sprintf("the share of cache hits and rechecks was %.3f", share))
	}
	return rate
}

// saturateRedis has a GET for each repeat and a SET for each new search, with the
// same memory and lifetime.
func saturateRedis() float64 {
	redis := startRedis("--maxmemory", "256mb", "--maxmemory-policy", "allkeys-lru")
	defer redis.stop()
	appendCommand := func(dst []byte, words ...[]byte) []byte {
		dst = fmt.Appendf(dst, "*%d\r\n", len(words))
		for _, word := range words {
			dst = append(append(append(strconv.AppendInt(append(dst, '$'), int64(len(word)), 10), "\r\n"...), word...), "\r\n"...)
		}
		return dst
	}
	return saturate(redis, func(link int) func() {
		conn, next := dial(redis.listen), operations(link)
		replies := bufio.NewReaderSize(conn, 1<<16)
		var commands, key []byte
		exchange := func(n int, next func() operation) {
			commands = commands[:0]
			for range n {
				op, value := next(), hitPayload
				if key = appendText(key[:0], op.search); op.repeat {
					commands = appendCommand(commands, []byte("GET"), key)
					continue
				}
				if !op.answered {
					value = nil
				}
				commands = appendCommand(commands, []byte("SET"), key, value, []byte("EX"), []byte("300"))
			}
			must(conn.Write(commands))
			for range n {
				if line := must(replies.ReadSlice('\n')); line[0] == '$' && line[1] != '-' {
					must(replies.Discard(len(hitPayload) + 2))
				}
			}
		}
		search := uint64(0)
		exchange(popular, func() operation { search++; return operation{search: search - 1, answered: true} })
		return func() { exchange(batch, next) }
	})
}

func saturated() {
	var ours, theirs series
	for range *rounds {
		ours, theirs = append(ours, saturateGateway(false)), append(theirs, saturateRedis())
	}
	compare("million queries a CPU second", ours, "redis-server", theirs, "at least 1.5")
}

// codecAlone inflates what the links bring and deflates what goes out, in both
// directions, with the proxy's own codecs and no sockets, parsing or cache.
func codecAlone() float64 {
	const batches = 2000
	var plain [2][][]byte // each batch's queries, and the hits that the asker gets
	next, unique := operations(0), uint64(0)
	for range batches {
		queries := appendBatch(nil, next, &unique)
		var hits []byte
		for rest := queries; len(rest) > 0; {
			var f gnutella.Frame
			if f, rest = gnutella.CutFrame(rest); stampOf(f) == 2 {
				hits = appendHit(hits, f.MUID())
			}
		}
		plain[0], plain[1] = append(plain[0], queries), append(plain[1], hits)
	}
	var spent time.Duration
	for direction, chunks := range plain {
		var sender gnutella.Deflater
		var wire, out []byte
		for _, chunk := range chunks {
			wire = sender.Append(wire, chunk)
		}
		began := time.Now()
		in, onward, buf := gnutella.NewInflater(bytes.NewReader(wire)), gnutella.Deflater{Store: direction == 1}, make([]byte, 1<<16)
		for _, chunk := range chunks {
			must(io.ReadFull(in, buf[:len(chunk)]))
			out = onward.Append(out[:0], buf[:len(chunk)])
		}
		spent += time.Since(began)
	}
	return batches * batch / spent.Seconds() / 1e6
}

func saturatedDeflated() {
	var ours, limit series
	for range *rounds {
		ours, limit = append(ours, saturateGateway(true)), append(limit, codecAlone())
	}
	compare("million queries a CPU second", ours, "inflating and deflating alone", limit, "at least 0.5")
}
