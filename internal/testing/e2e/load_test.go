//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A load is some links that check every byte, and some connections that the gateway must never
// disturb: a download, and a link in TLS.
type load struct {
	t       *testing.T
	network kit.Network
	clients []*loadClient
	stopped atomic.Bool
	running sync.WaitGroup

	resets, searches, searchesThatCrossed atomic.Int64
}

// A loadClient keeps one connection busy.
type loadClient struct {
	rounds atomic.Int64 // that have been completed
	isLink bool
	reopen atomic.Bool // asks it to close its link and open another
}

// roundPause bounds the load at 50 rounds a second on each connection.
const roundPause = 20 * time.Millisecond

func startLoad(t *testing.T, n kit.Network) *load {
	l := &load{t: t, network: n}
	for _, ip := range []string{serviceIP, serviceIP6} {
		for port, deflate := range map[string]bool{"6346": false, "6347": true} {
			neighbor := n.Outside.Listen(t, net.JoinHostPort(ip, port))
			l.start(&loadClient{isLink: true}, func(c *loadClient) error { return l.useLink(c, neighbor, deflate) })
		}
		for port, tls := range map[string]bool{"80": false, "6348": true} {
			client, server := across(t, n.Inside, n.Outside.Listen(t, net.JoinHostPort(ip, port)))
			if tls {
				shakeHands(t, client, server, offersTLS, grantsTLS, confirmsTLS)
			}
			l.start(&loadClient{}, func(c *loadClient) error { return l.useUnrelated(c, client, server) })
		}
	}
	l.awaitProgress()
	return l
}

func (l *load) start(c *loadClient, use func(*loadClient) error) {
	l.clients = append(l.clients, c)
	l.running.Go(func() {
		for !l.stopped.Load() {
			err := use(c)
			if c.isLink && isReset(err) {
				l.resets.Add(1)
			} else if err != nil {
				l.t.Errorf("a connection (link: %v) failed: %v", c.isLink, err)
				return
			}
		}
	})
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.running.Wait()
}

func (l *load) cacheHits() int64 { return l.searches.Load() - l.searchesThatCrossed.Load() }

// awaitProgress returns once every client has completed a few more rounds.
func (l *load) awaitProgress() {
	const rounds = 3
	var before []int64
	for _, c := range l.clients {
		before = append(before, c.rounds.Load())
	}
	for i, c := range l.clients {
		kit.Eventually(l.t, "every connection goes on", func() bool {
			return c.rounds.Load() >= before[i]+rounds && !c.reopen.Load() || l.t.Failed()
		})
	}
}

// reopenLinks replaces the links that were opened while the gateway took none.
func (l *load) reopenLinks() {
	for _, c := range l.clients {
		c.reopen.Store(c.isLink)
	}
	l.awaitProgress()
}

// numberedFrame has a size and a content that follow from its number.
func numberedFrame(n int) gnutella.Frame {
	seed := [32]byte{byte(n), byte(n >> 8), byte(n >> 16)}
	source := rand.NewChaCha8(seed)
	payload := make([]byte, source.Uint64()%5000)
	kit.Must(source.Read(payload))
	return gnutella.AppendFrame(nil, kit.MUID(n), gnutella.TypePong, 1, 0, payload)
}

func extendDeadlines(conns ...net.Conn) {
	for _, conn := range conns {
		_ = conn.SetDeadline(time.Now().Add(stallTime)) // If it is closed, the next read says so.
	}
}

func (l *load) useUnrelated(c *loadClient, client, server net.Conn) error {
	for round := 0; !l.stopped.Load(); round++ {
		extendDeadlines(client, server)
		want := numberedFrame(round)
		for _, way := range [][2]net.Conn{{client, server}, {server, client}} {
			got := make([]byte, len(want))
			if _, err := way[0].Write(want); err != nil {
				return err
			}
			if _, err := io.ReadFull(way[1], got); err != nil {
				return err
			}
			if !bytes.Equal(got, want) {
				return errors.New("it delivered a wrong byte")
			}
		}
		c.rounds.Add(1)
		time.Sleep(roundPause)
	}
	return nil
}

// useLink opens one link, and uses it until it is reset or told to reopen.
func (l *load) useLink(c *loadClient, neighbor *net.TCPListener, deflate bool) error {
	client, err := l.network.Inside.Connect(&net.Dialer{Timeout: stallTime}, neighbor.Addr().String())
	if err != nil {
		return err
	}
	defer client.Close()
	_ = neighbor.SetDeadline(time.Now().Add(stallTime))
	server, err := neighbor.Accept()
	if err != nil {
		return err
	}
	defer server.Close()
	extendDeadlines(client, server)

	var outside *servent.Link
	accepted := make(chan error)
	go func() {
		var err error
		outside, err = servent.Handshake(server, gnutella.Server, deflate)
		accepted <- err
	}()
	inside, err := servent.Handshake(client, gnutella.Client, deflate)
	if err = errors.Join(err, <-accepted); err != nil {
		return err
	}

	c.reopen.Store(false)
	for round := 0; !l.stopped.Load() && !c.reopen.Load(); round++ {
		extendDeadlines(client, server)
		if err := l.playRound(inside, outside, round); err != nil {
			return err
		}
		c.rounds.Add(1)
		time.Sleep(roundPause)
	}
	return nil
}

// playRound sends a search and a numbered frame, which the neighbor answers and echoes. The
// cache answers most of the searches, so the two legs of the link drift apart.
func (l *load) playRound(inside, outside *servent.Link, round int) error {
	muid := int(searches.Add(1)) + 1<<30
	query, hit, frame := kit.Query(muid, "song"), kit.Hit(muid, "a.ogg"), numberedFrame(round)
	query[18] = 0 // With no hops, no silence is served if a reset has cut an answer short.
	if err := inside.Send(slices.Concat(query, frame)); err != nil {
		return err
	}
	got, err := outside.Receive()
	answer := frame
	if err == nil && bytes.Equal(got, query) {
		answer = slices.Concat(hit, frame)
		got, err = outside.Receive()
	}
	if err != nil {
		return err
	}
	if !bytes.Equal(got, frame) {
		return fmt.Errorf("the neighbor got a wrong frame: %.60x", got)
	}
	if err := outside.Send(answer); err != nil {
		return err
	}
	if err := expectAll(inside, [][]byte{frame}, [][]byte{hit}); err != nil {
		return err
	}
	l.searches.Add(1)
	if len(answer) > len(frame) {
		l.searchesThatCrossed.Add(1)
	}
	return nil
}
