package engine

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
	"github.com/gwproxy/gwproxy/policy/reach"
	"github.com/gwproxy/gwproxy/policy/uic"
)

// TestStories plays each story. README.md has the language.
func TestStories(t *testing.T) {
	files, _ := filepath.Glob("testdata/*.story")
	if len(files) == 0 {
		t.Fatal("no stories")
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".story"), func(t *testing.T) { playStory(t, file) })
	}
}

func playStory(t *testing.T, file string) {
	text := string(must(os.ReadFile(file)))
	commands, err := parseStory(text)
	if err != nil {
		t.Fatalf("%s: %v", file, err)
	}
	s := story{t: t, now: time.Unix(1e9, 0)}
	for i, line := range strings.Split(text, "\n") {
		w, isCommand := commands[i+1]
		if !isCommand {
			continue
		}
		command, want, _ := strings.Cut(line, "=>")
		want = strings.TrimSpace(want)
		got := s.withMail(s.play(w))
		if got != want {
			t.Errorf("%s:%d: %s\n got: %s\nwant: %s", file, i+1, command, got, want)
		}
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type actor struct {
	side Side
	Endpoint
}

type story struct {
	t        *testing.T
	now      time.Time
	engine   *Engine
	actors   map[string]actor
	links    map[string]*Link
	payloads map[string]bool // of every hit sent
	muids    int
	mail     []string        // what the couriers have been given
	full     map[string]bool // routes whose courier has no room
}

// withMail lets the engine catch up, and adds what it has sent by the way.
func (s *story) withMail(result string) string {
	s.engine.Advance(s.now)
	all := slices.DeleteFunc(append([]string{result}, s.mail...), func(part string) bool { return part == "" })
	s.mail = nil
	return strings.Join(all, "; ")
}

func (s *story) post(route string, f gnutella.Frame) bool {
	if s.full[route] {
		return false
	}
	muid := f.MUID()
	said := []string{route, map[gnutella.Type]string{gnutella.TypeQuery: "query", gnutella.TypeHit: "hit", gnutella.TypePush: "push"}[f.Type()], strings.TrimRight(string(muid[4:12]), "\x00")}
	switch f.Type() {
	case gnutella.TypeHit:
		said = append(said, s.describeReply(f, f, false)...)
	case gnutella.TypePush:
		said = append(said, fmt.Sprint("hops=", f.Hops()))
	}
	s.mail = append(s.mail, strings.Join(said, " "))
	return true
}

func (s *story) play(w words) string {
	switch verb := w.bare[0]; verb {
	case "cache":
		s.start(w)
	case "inside":
		s.declare(Inside, w)
	case "outside":
		s.declare(Outside, w)
	case "link":
		for _, acceptor := range w.bare[2:] {
			s.link(w.bare[1], acceptor)
		}
	case "close":
		s.links[w.bare[1]+">"+w.bare[2]].Close(s.now)
	case "hangup":
		s.links[w.bare[1]+">"+w.bare[2]].Hangup(s.actors[w.bare[1]].side, s.now)
	case "stall", "resume":
		ago, _ := time.ParseDuration(w.options["ago"])
		s.links[w.bare[1]+">"+w.bare[2]].Stall(s.actors[w.bare[1]].side, verb == "stall", s.now.Add(-ago))
	case "wait":
		for end := s.now.Add(must(time.ParseDuration(w.bare[1]))); s.now.Before(end); {
			s.now = s.now.Add(min(time.Second, end.Sub(s.now)))
			s.engine.Advance(s.now)
		}
	case "repeat":
		return s.repeat(w)
	case "agree":
		s.agree(w)
	case "full":
		s.full[w.bare[1]] = true
	case "drain":
		s.full[w.bare[1]] = false
	case "checks":
		c := s.engine.Counters(s.now)
		recall := "none"
		if c.Estimate != nil {
			recall = fmt.Sprintf("%.2f", *c.EstimatedRecall())
		}
		return fmt.Sprintf("compared=%d disagreed=%d recall=%s", c.Comparisons, c.Disagreements, recall)
	case "counts":
		c := s.engine.Counters(s.now)
		return fmt.Sprintf("hit=%d miss=%d sent=%d", c.CacheHits(), c.Misses(), c.Queries.To[Inside]+c.Queries.To[Outside])
	case "distrusted":
		return s.distrusted()
	case "purge":
		s.engine.Purge(s.now, func(l Listed) bool { return l.Key.Neighbor.Addr == s.actors[w.bare[1]].Addr })
	case "stored":
		u := s.engine.Counters(s.now).Usage
		return fmt.Sprintf("entries=%d hits=%d", u.Entries, u.Hits)
	case "rows":
		c := s.engine.Counters(s.now)
		rows := func(f Flow) []uint64 { return []uint64{f.From[Outside], f.To[Inside], f.From[Inside], f.To[Outside]} }
		return fmt.Sprintf("queries %v hits %v saved %d", rows(c.Queries), rows(c.Hits), c.WANBytesSaved)
	default:
		return s.send(verb, w)
	}
	return ""
}

// repeat sends a message many times under new MUIDs, and returns each different result.
func (s *story) repeat(w words) string {
	var results []string
	for range must(strconv.Atoi(w.bare[1])) {
		s.muids++
		once := w.repetition(fmt.Sprint("r", s.muids))
		results = append(results, s.send(once.bare[0], once))
	}
	return strings.Join(slices.Compact(results), ", then ")
}

func (s *story) distrusted() string {
	var names []string
	for name, a := range s.actors {
		if slices.Contains(s.engine.Counters(s.now).Distrusted, a.Addr) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return cmp.Or(strings.Join(names, " "), "none")
}

// agree has an asker make comparisons that find nothing missing.
func (s *story) agree(w words) {
	for range 2 {
		for n := range must(strconv.Atoi(w.bare[1])) {
			s.play(must(parseCommand(fmt.Sprintf("repeat 1 %s>%s query agreeing%d", w.bare[2], w.bare[3], n))))
		}
		s.play(must(parseCommand("wait 10s")))
	}
}

func (s *story) start(w words) {
	rules := must(Profile(w.bare[1]))
	rules.Hits, rules.Bytes = w.number("hits", rules.Hits), w.number("bytes", rules.Bytes)
	rules.AnswerBytes, rules.Misses = w.number("answer", rules.AnswerBytes), w.number("misses", rules.Misses)
	rules.NeighborEntries = w.number("each", rules.NeighborEntries)
	rules.StrictKey = rules.StrictKey && w.options["key"] != "loose"
	rules.CacheOutOfBand = w.options["oob"] == "cache"
	if lifetime, ok := w.options["lifetime"]; ok {
		rules.SetLifetime(must(time.ParseDuration(lifetime)))
	}
	for rule := range strings.FieldsFuncSeq(w.options["off"], func(c rune) bool { return c == ',' }) {
		if rule == "recall" {
			rules.SetRecall(0)
			continue
		}
		*map[string]*bool{"self-check": &rules.Rechecks, "join": &rules.Join, "siblings": &rules.WholeSearches, "route-push": &rules.RoutePush}[rule] = false
	}
	p := map[string]policy.Policy{"": gateway.Policy{}, "by-text": &byText{}, "in-turn": inTurn{}, "reach": reach.New(), "uic": uic.New(100)}[w.options["policy"]]
	s.engine = New(Config{
		Mode: must(ParseMode(w.bare[2])), Rules: rules, Policy: p, Inside: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")},
	})
	s.full = map[string]bool{}
	s.actors, s.links, s.payloads = map[string]actor{}, map[string]*Link{}, map[string]bool{}
}

func (s *story) declare(side Side, w words) {
	for _, name := range w.bare[1:] {
		a := actor{side: side}
		a.Addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(side), 0, byte(len(s.actors))}), 6346)
		if addr, ok := w.options["addr"]; ok {
			a.Addr = netip.MustParseAddrPort(addr)
		}
		a.Announced, _ = netip.ParseAddrPort(w.options["public"])
		a.Servent = gnutella.Servent{
			Role: gnutella.RoleUltrapeer, Legacy: w.options["is"] == "legacy",
			ListenPort: uint16(w.number("listen", 0)), Degree: w.number("degree", 0),
		}
		if w.options["is"] == "leaf" {
			a.Servent.Role = gnutella.RoleLeaf
		}
		s.actors[name] = a
	}
}

func (s *story) link(opener, acceptor string) {
	a, b := s.actors[opener], s.actors[acceptor]
	a.Opened = true
	var ends [2]Endpoint
	ends[a.side], ends[b.side] = a.Endpoint, b.Endpoint
	l := s.engine.Open(ends, func(to Side, f gnutella.Frame) bool {
		if to == a.side {
			return s.post(acceptor+">"+opener, f)
		}
		return s.post(opener+">"+acceptor, f)
	})
	s.links[opener+">"+acceptor], s.links[acceptor+">"+opener] = l, l
}

func (s *story) frame(w words) gnutella.Frame {
	var muid gnutella.MUID
	var typ gnutella.Type
	var payload []byte
	if len(w.bare) > 2 {
		copy(muid[4:12], w.bare[2])
	}
	if to, err := netip.ParseAddrPort(w.options["udp"]); err == nil {
		copy(muid[:], to.Addr().AsSlice())
		binary.LittleEndian.PutUint16(muid[13:], to.Port())
	}
	var provider [16]byte
	copy(provider[:], w.options["by"])
	hops := 0
	switch w.bare[1] {
	case "query":
		q := gnutella.Query{Flags: [2]byte{0x80, 0}, Text: []byte(w.bare[3]), Extensions: []byte(w.options["ext"])}
		if flags, ok := w.options["flags"]; ok {
			q.Flags = [2]byte(must(hex.DecodeString(flags)))
		}
		if speed := w.number("speed", -1); speed >= 0 {
			q.Flags = [2]byte{byte(speed), byte(speed >> 8)}
		}
		typ, payload, hops = gnutella.TypeQuery, q.Append(nil), 1
	case "hit":
		var results []gnutella.Result
		for name := range strings.SplitSeq(w.bare[3], ",") {
			results = append(results, gnutella.Result{Name: []byte(name), Extensions: bytes.Repeat([]byte("x"), w.number("pad", 0))})
		}
		payload = gnutella.AppendHit(nil, gnutella.Hit{Speed: uint32(w.number("speed", 1000))}, results)
		payload = slices.Concat(payload[:len(payload)-16], []byte(w.options["trailer"]), provider[:])
		typ, payload = gnutella.TypeHit, payload[:w.number("cut", len(payload))]
		s.payloads[string(payload)] = true
	case "reset":
		typ, payload = gnutella.TypeQRP, []byte{0, 0, 0, byte(w.number("size", 1)), 0, 7}
	case "patch":
		typ, payload = gnutella.TypeQRP, append([]byte{1, byte(w.number("n", 1)), byte(w.number("of", 1)), 0, 4}, w.bare[2]...)
	case "table":
		typ, payload = gnutella.TypeQRP, tablePatch(w.options["add"], w.options["drop"])
	case "push":
		typ, payload = gnutella.TypePush, append(provider[:], make([]byte, 10)...)
	case "stop":
		typ, payload = gnutella.TypeVendor, []byte("BEAR\x0C\x00\x01\x00\xFF\xFF")
	case "bye":
		typ = gnutella.TypeBye
	}
	f := gnutella.AppendFrame(nil, muid, typ, uint8(w.number("ttl", 3)), uint8(w.number("hops", hops)), payload)
	if w.options["is"] == "flagged" {
		f[gnutella.HeaderSize-1] |= 0x80
	}
	return f
}

// tablePatch is for a table of the size that "reset" gives.
func tablePatch(add, drop string) []byte {
	table, changes := make(gnutella.QRPTable, 1<<16/8), make([]byte, 1<<15)
	for change, words := range map[byte]string{0xF: add, 1: drop} {
		for word := range bytes.FieldsSeq([]byte(words)) {
			changes[table.Slot(word)/2] |= change << (4 - table.Slot(word)%2*4)
		}
	}
	return append([]byte{1, 1, 1, 0, 4}, changes...)
}

func (s *story) send(route string, w words) string {
	sender, _, _ := strings.Cut(route, ">")
	f := s.frame(w)
	sent := bytes.Clone(f)
	v := s.links[route].Handle(Arrival{From: s.actors[sender].side, Frame: f, At: s.now, SenderBusy: w.options["is"] == "busy"}, nil)
	forwarded := !slices.Contains([]Outcome{CacheHit, Joined, Duplicate, Withheld, Held}, v.Outcome)
	if !bytes.Equal(f, sent) || f.Type() == gnutella.TypeQuery && (v.Forward != nil) != forwarded {
		s.t.Fatalf("%s: frame changed in place, or %v with forward %x", route, v.Outcome, v.Forward)
	}
	var said []string
	switch {
	case v.Outcome != Unseen:
		said = append(said, v.Outcome.String())
	case v.Forward == nil:
		said = append(said, "dropped")
	}
	switch {
	case v.Forward == nil || bytes.Equal(v.Forward, sent):
	case bytes.Equal(v.Forward[:17], sent[:17]) && bytes.Equal(v.Forward[18:], sent[18:]):
		said = append(said, fmt.Sprint("ttl=", v.Forward.TTL()))
	case w.options["udp"] != "" && bytes.Equal(v.Forward[:19], sent[:19]) && v.Forward.Whole():
		said = append(said, fmt.Sprintf("as %+q", v.Forward.Payload()))
	default:
		clear(f.Payload()[:2])
		said = append(said, map[bool]string{true: "speed=0", false: "damaged"}[bytes.Equal(v.Forward, f)])
	}
	return strings.Join(append(said, s.describeReply(v.Reply, f, w.options["show"] == "all")...), " ")
}

func (s *story) describeReply(reply []byte, query gnutella.Frame, showAll bool) (said []string) {
	for r := gnutella.NewReader(bytes.NewReader(reply), false); ; {
		piece, err := r.Next()
		if err != nil {
			return said
		}
		f := piece.Frame()
		if f.Type() != gnutella.TypeHit || f.MUID() != query.MUID() || !s.payloads[string(f.Payload())] {
			s.t.Fatalf("reply %x is not a recorded hit under the query's MUID", f)
		}
		for result := range must(gnutella.ParseHit(f.Payload())).Results {
			said = append(said, string(result.Name))
		}
		if showAll {
			said = append(said, fmt.Sprintf("(ttl %d, hops %d)", f.TTL(), f.Hops()))
		}
	}
}
