package policytest

import (
	"fmt"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/testing/world"
)

var song = world.File{Name: "river-song"}

// caching is what every built-in policy does with its defaults.
var caching = map[string]func(*world.World){
	"answers a repeat on one link": func(w *world.World) {
		w.Teach("river song", song, world.File{Name: "unrelated-name", Hops: 1})
		w.Ask("ann-1", "river song", 3, "hit river-song/0 unrelated-name/1")
		w.Again("ann-1", "river song", 3, "duplicate")
	},
	"answers a repeat from outside": func(w *world.World) {
		w.Send("ann-1", engine.Outside, world.Query(1, "river song", 3))
		w.Send("ann-1", engine.Inside, song.Hit(1))
		w.Wait(10 * time.Second)
		if got := w.Send("ann-1", engine.Outside, world.Query(2, "river song", 3)); got != "hit river-song/0" {
			w.T.Fatalf("got %q", got)
		}
	},
	"forwards another search": func(w *world.World) {
		w.Teach("river song", song)
		w.Ask("ann-1", "paper kite", 3, "miss")
		if got := w.Send("ann-1", engine.Inside, gnutella.AppendFrame(nil, world.MUID(9), gnutella.TypeQuery, 3, 1, []byte("\x80\x00river song\x00urn:sha1:AAAA"))); got != "miss" {
			w.T.Fatalf("a search by hash got %q", got)
		}
	},
	"keeps the two sides apart": func(w *world.World) {
		w.Teach("river song", song)
		if got := w.Send("ann-1", engine.Outside, world.Query(9, "river song", 3)); got != "miss" {
			w.T.Fatalf("got %q", got)
		}
	},
	"lets a repeat join an answer that has not settled": func(w *world.World) {
		w.Ask("ann-1", "river song", 3, "miss")
		w.Answer("ann-1", song)
		w.Ask("ann-1", "river song", 3, "joined river-song/0")
	},
	"serves confirmed silence": func(w *world.World) {
		w.Teach("nothing")
		w.Teach("nothing")
		w.Ask("ann-1", "nothing", 3, "hit")
		w.Ask("ann-2", "nothing", 3, "miss")
	},
	"lets an answer expire": func(w *world.World) {
		w.Teach("river song", song)
		w.Wait(5 * time.Minute)
		w.Ask("ann-1", "river song", 3, "miss")
	},
	"forgets a neighbor that has left": func(w *world.World) {
		w.Teach("river song", song)
		w.Link("ann-1").Close(w.Now)
		w.Ask("ann-2", "river song", 3, "miss")
	},
	"withholds nothing": func(w *world.World) {
		for i := range 30 {
			w.Ask(fmt.Sprint("ann-", 1+i%5), fmt.Sprint("text", i), 3, "miss")
		}
	},
}
