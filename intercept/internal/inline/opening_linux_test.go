package inline

import (
	"testing"

	"github.com/google/gopacket/layers"
)

func TestOpeningDecidesEachSegment(t *testing.T) {
	const (
		connect = "GNUTELLA CONNECT/0.6\r\nUpgrade: TLS/1.0\r\n\r\n"
		agree   = "GNUTELLA/0.6 200 OK\r\n\r\n"
		upgrade = "GNUTELLA/0.6 200 OK\r\nUpgrade: TLS/1.0\r\nConnection: Upgrade\r\n\r\n"
	)
	type segment struct {
		from    side
		offset  int
		payload string
		want    action
	}
	greet := segment{inside, 0, connect, letThrough}
	for name, segments := range map[string][]segment{
		"TLS is declined":             {greet, {outside, 0, agree, letThrough}, {inside, len(connect), agree, takeLink}},
		"TLS is agreed":               {greet, {outside, 0, upgrade, letThrough}, {inside, len(connect), upgrade, leaveLink}},
		"the server refuses":          {greet, {outside, 0, "GNUTELLA/0.6 503 Full\r\n\r\n", leaveLink}},
		"a frame follows the reply":   {greet, {outside, 0, agree + "frame", takeLink}},
		"a segment is repeated":       {greet, greet, {outside, 0, agree, letThrough}, greet, {inside, len(connect), agree, takeLink}},
		"a repeat has more":           {greet, {outside, 0, agree[:9], letThrough}, {outside, 0, agree, letThrough}, {inside, 0, connect + agree, takeLink}},
		"a repeat has other bytes":    {greet, {inside, 9, "LIES", distrust}},
		"a segment overtakes another": {greet, {outside, 9, agree[9:], discard}, {outside, 0, agree, letThrough}},
		"a keep-alive":                {greet, {outside, -1, "x", letThrough}, {outside, 0, agree, letThrough}},
	} {
		t.Run(name, func(t *testing.T) {
			const synSeq = 1<<32 - 10 // The sequence numbers wrap around within the handshake.
			o := opening{tcp: handshake{Opener: inside, End: [2]end{{SYNSeq: synSeq}, {SYNSeq: synSeq}}}}
			for i, s := range segments {
				tcp := layers.TCP{Seq: uint32(s.offset) + synSeq + 1}
				tcp.Payload = []byte(s.payload)
				if got := o.read(s.from, &tcp, 1); got != s.want {
					t.Fatalf("segment %d: got action %d, want %d", i, got, s.want)
				}
			}
		})
	}
}
