// Command labservent plays the two servents of scripts/lab.
//
//	labservent share ADDRESS    take one link, and count the searches that arrive
//	labservent search ADDRESS   make the same search three times
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

func main() {
	log.SetFlags(0)
	roles := map[string]func(string) error{"share": share, "search": search}
	if len(os.Args) != 3 || roles[os.Args[1]] == nil {
		log.Fatal("usage: labservent share|search ADDRESS")
	}
	if err := roles[os.Args[1]](os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func share(address string) error {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	conn, err := l.Accept()
	if err != nil {
		return err
	}
	link, err := servent.Handshake(conn, gnutella.Server, true)
	if err != nil {
		return err
	}
	fmt.Printf("outside: a deflated link from %v\n", conn.RemoteAddr())
	s := servent.New("outside", "river song 01.ogg", "river song 02.ogg", "paper kite.ogg")
	s.Join(link)
	s.Wait()
	fmt.Printf("outside: searches that reached me: %d\n", s.Queries())
	return nil
}

func search(address string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	link, err := servent.Handshake(conn, gnutella.Client, true)
	if err != nil {
		return err
	}
	s := servent.New("inside")
	s.Join(link)
	defer s.Close()
	for n := range byte(3) {
		time.Sleep(time.Duration(min(n, 1)) * 1500 * time.Millisecond)
		muid := gnutella.MUID{n + 1}
		s.Search(muid, "river song", 3, 0)
		if err := s.Sync(ctx); err != nil {
			return err
		}
		fmt.Printf("inside:  search %d for \"river song\" found %q\n", n+1, s.Found(muid))
	}
	return nil
}
