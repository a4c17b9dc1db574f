package gnutella

import (
	"slices"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

const (
	connect = "GNUTELLA CONNECT/0.6\r\n"
	ok      = "GNUTELLA/0.6 200 OK\r\n"
	end     = "\r\n"
)

// converse feeds turns that alternate from the client, step bytes at a time,
// and returns the bytes that were left over for each end.
func converse(step int, turns ...string) (*Handshake, [2]string) {
	var h Handshake
	var body [2][]byte
	for i, turn := range turns {
		for p := range slices.Chunk([]byte(turn), step) {
			body[i%2] = append(body[i%2], p[h.Feed(End(i%2), p):]...)
		}
	}
	return &h, [2]string{string(body[0]), string(body[1])}
}

func TestExpectedProtocol(t *testing.T) {
	for name, c := range map[string]struct {
		want  Protocol
		turns []string
	}{
		"no reply yet":    {Gnutella, []string{connect + "Upgrade: TLS/1.0\r\n" + end}},
		"a plain reply":   {Gnutella, []string{connect + end, ok + end}},
		"a reply of TLS":  {TLS, []string{connect + "Upgrade: TLS/1.0\r\n" + end, ok + "Upgrade: TLS/1.0\r\nConnection: Upgrade\r\n" + end}},
		"a reply of G2":   {G2, []string{connect + end, ok + "Content-Type: application/x-gnutella2\r\n" + end}},
		"already decided": {HTTP, []string{"GET "}},
	} {
		h, _ := converse(100, c.turns...)
		if got := h.Expected(); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestProtocols(t *testing.T) {
	const offer, upgrade = "Upgrade: TLS/1.0\r\n", "Connection: Upgrade\r\n"
	const g2 = "Content-Type: application/x-gnutella2\r\n"
	for name, c := range map[string]struct {
		want  Protocol
		turns []string
	}{
		"0.6":                   {Gnutella, []string{connect + end, ok + end, ok + end}},
		"0.6 with bare LF":      {Gnutella, []string{"GNUTELLA CONNECT/0.6\n\n", "GNUTELLA/0.6 200\nA: b\n\n", "GNUTELLA/0.6 200 OK\n\n"}},
		"0.4":                   {Gnutella, []string{"GNUTELLA CONNECT/0.4\n\n", "GNUTELLA OK\n\n"}},
		"0.4 refused":           {Refused, []string{"GNUTELLA CONNECT/0.4\n\n", "GNUTELLA/0.6 503 Old\r\n\r\n"}},
		"0.6 answered as 0.4":   {Other, []string{connect + end, "GNUTELLA OK\n\n"}},
		"0.60":                  {Other, []string{"GNUTELLA CONNECT/0.60\r\n\r\n"}},
		"unconfirmed":           {Undecided, []string{connect + end, ok + end}},
		"shielded leaf":         {Refused, []string{connect + end, "GNUTELLA/0.6 204 Shielded\r\n" + g2 + end}},
		"client declines":       {Refused, []string{connect + end, ok + offer + upgrade + end, "GNUTELLA/0.6 503 Full\r\n\r\n"}},
		"no status code":        {Other, []string{connect + end, "GNUTELLA/0.6 fine\r\n\r\n"}},
		"crawler":               {Other, []string{connect + "Crawler: 0.1\r\n" + end}},
		"TLS upgrade":           {TLS, []string{connect + offer + end, ok + offer + upgrade + end, ok + upgrade + end}},
		"TLS offer unconfirmed": {Gnutella, []string{connect + offer + end, ok + offer + upgrade + end, ok + end}},
		"unknown upgrade":       {Other, []string{connect + end, ok + "Upgrade: QUIC\r\n" + end, ok + upgrade + end}},
		"direct TLS":            {TLS, []string{"\x16"}},
		"G2 in the reply":       {G2, []string{connect + end, ok + g2 + end, ok + end}},
		"G2 in the last block":  {G2, []string{connect + end, ok + end, ok + g2 + end}},
		"G2 only offered":       {Gnutella, []string{connect + "Accept: application/x-gnutella2\r\n" + end, ok + end, ok + end}},
		"unknown encoding":      {Other, []string{connect + end, ok + "Content-Encoding: br\r\n" + end, ok + end}},
		"GET":                   {HTTP, []string{"GET "}},
		"HEAD":                  {HTTP, []string{"HEAD /"}},
		"GIV":                   {Other, []string{"GI"}},
		"reachability test":     {Other, []string{"\n\n"}},
		"server speaks first":   {Other, []string{"", "220 mail"}},
		"too short to tell":     {Undecided, []string{"GN"}},
		"16 KiB exactly":        {Undecided, []string{connect + strings.Repeat("x", MaxHandshake-len(connect))}},
		"endless header":        {Other, []string{connect + strings.Repeat("x", MaxHandshake)}},
	} {
		for _, step := range []int{1, 7, 1 << 20} {
			if h, _ := converse(step, c.turns...); h.Protocol() != c.want {
				t.Errorf("%s, %d bytes at a time: got %v, want %v", name, step, h.Protocol(), c.want)
			}
		}
	}
}

func TestBodySharesASegmentWithTheEmptyLine(t *testing.T) {
	h, body := converse(1<<20, connect+end, ok+end+"from server\n\n", ok+end+"from client")
	if h.Protocol() != Gnutella || body != [2]string{"from client", "from server\n\n"} {
		t.Errorf("got %v with bodies %q", h.Protocol(), body)
	}
}

func TestServents(t *testing.T) {
	h, _ := converse(3,
		connect+"x-ultrapeer: True\r\nNODE: 10.0.0.1:7001, [::1]:9\r\nAccept-Encoding: deflate\r\n"+
			"X-Features: tls/1.0,\r\n\tHSEP/0.2\r\nX-Features: sflag/0.1\r\nX-Degree:\r\n 32\r\n"+end,
		ok+"Content-Encoding: Deflate\r\nListen-IP: nonsense\r\n"+end,
		ok+"X-Ultrapeer: false\r\n"+end)
	if got, want := h.Servent(Client), (Servent{Role: RoleLeaf, SizeFlags: true, ListenPort: 7001, Degree: 32}); got != want {
		t.Errorf("client: got %+v, want %+v", got, want)
	}
	if got, want := h.Servent(Server), (Servent{Legacy: true, Deflate: true}); got != want {
		t.Errorf("server: got %+v, want %+v", got, want)
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(connect+"X-Ultrapeer: True\r\n more\r\n"+end, ok+"Content-Encoding: deflate\r\n"+end+"x", ok+end+"y", uint8(2))
	f.Add("GNUTELLA CONNECT/0.4\n\n", "GNUTELLA OK\n\n", "", uint8(0))
	f.Add(connect+strings.Repeat("a:b\n c\n", 2300)+end, ok+end, ok+end, uint8(255))
	f.Fuzz(func(t *testing.T, greeting, reply, confirmation string, step uint8) {
		cost.Check(t, greeting, func(p string) int {
			h, _ := converse(int(step)+1, p, reply, confirmation)
			h.Servent(Client)
			return len(reply) + len(confirmation)
		})
		whole, wholeBody := converse(1<<20, greeting, reply, confirmation)
		split, splitBody := converse(int(step)+1, greeting, reply, confirmation)
		if whole.Protocol() != split.Protocol() {
			t.Fatalf("whole: %v, split: %v", whole.Protocol(), split.Protocol())
		}
		if whole.Protocol() == Gnutella && (wholeBody != splitBody || !whole.Done(Client) || !whole.Done(Server) ||
			whole.Servent(Client) != split.Servent(Client) || whole.Servent(Server) != split.Servent(Server)) {
			t.Fatalf("whole: %q, split: %q", wholeBody, splitBody)
		}
	})
}
