package sim

import (
	"cmp"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// writeCapture writes the traffic as uncompressed links, one frame a packet.
func (t *traffic) writeCapture(share float64) error {
	file, err := capture.NewWriter(t.run.Capture)
	next := make([][2]uint32, len(t.links))
	send := func(link int, from engine.Side, s capture.Segment) {
		ends, seq := t.links[link], &next[link]
		s.Src, s.Dst, s.Seq, s.Ack = ends[from].Addr, ends[from.Other()].Addr, seq[from], seq[from.Other()]
		s.ACK = !s.SYN || from == engine.Outside
		if seq[from] += uint32(len(s.Payload)); s.SYN {
			seq[from]++
		}
		err = cmp.Or(err, file.Write(&s))
	}
	const headers = "X-Ultrapeer: True\r\nListen-IP: 0.0.0.0:6346\r\n\r\n"
	t.play(share, wire{
		open: func(link int, _ [2]engine.Endpoint, at time.Time) {
			for turn, block := range []string{"", "", "GNUTELLA CONNECT/0.6\r\n" + headers, "GNUTELLA/0.6 200 OK\r\n" + headers, "GNUTELLA/0.6 200 OK\r\n\r\n"} {
				send(link, engine.Side(turn%2), capture.Segment{Time: at, SYN: block == "", Payload: []byte(block)})
			}
		},
		frame: func(link int, from engine.Side, f gnutella.Frame, at time.Time) {
			send(link, from, capture.Segment{Time: at, Payload: f})
		},
	})
	return err
}
