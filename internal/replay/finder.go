package replay

import (
	"encoding/binary"
	"slices"

	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	maxLeads = 16 // places that are tried at once
	// sureFrames in a row are no accident. Fewer will do if they end where a segment does.
	sureFrames = 3
	// Servents start with a TTL of 7 at most, and drop what has lived twice that.
	longestLife = 16
)

// A finder reads a plain stream from anywhere. Frames have no marker, so it looks for headers
// that make sense and whose lengths lead to more of them. It holds at most sureFrames frames.
type finder struct {
	visit  func(gnutella.Frame)
	lost   func() // the frames so far lead to none
	held   []byte
	inStep bool
	tried  int    // places in held
	leads  []lead // by start
}

// A lead is a place that frames have followed so far.
type lead struct {
	start, next int
	frames      int
	telling     bool // one was more than a ping, which is mostly zeros
}

// feed visits every frame that a segment completes.
func (f *finder) feed(p []byte) {
	f.held = append(f.held, p...)
	rest := f.held
	for {
		if !f.inStep {
			if rest = f.search(rest, len(p)); !f.inStep {
				break
			}
		}
		if rest = f.follow(rest); f.inStep {
			break
		}
	}
	// What a search keeps is copied only now and then, so that the work stays linear.
	if len(rest) < len(f.held)/2 || len(rest) == 0 {
		rest = slices.Clone(rest)
	}
	f.held = rest
}

// follow returns the bytes after the last whole frame.
func (f *finder) follow(p []byte) (rest []byte) {
	for len(p) >= gnutella.HeaderSize {
		size, ok := frameSize(p)
		if !ok {
			f.inStep = false
			f.lost()
		}
		if !ok || size > len(p) {
			break
		}
		f.visit(p[:size:size])
		p = p[size:]
	}
	return p
}

// search returns the bytes from the first frame on, or else those that may yet begin one. p ends
// with a segment of the given size.
func (f *finder) search(p []byte, segment int) (rest []byte) {
	for i := 0; i < len(f.leads) || f.findLead(p); {
		l := &f.leads[i]
		switch alive := l.advance(p); {
		case l.frames == sureFrames, alive && l.next == len(p) && (l.telling || l.start == len(p)-segment):
			rest = p[l.start:]
			f.inStep, f.tried, f.leads = true, 0, f.leads[:0]
			return rest
		case alive:
			i++
		default:
			f.leads = slices.Delete(f.leads, i, i+1)
		}
	}
	keep := f.tried
	if len(f.leads) > 0 {
		keep = f.leads[0].start
	}
	for i := range f.leads {
		f.leads[i].start -= keep
		f.leads[i].next -= keep
	}
	f.tried -= keep
	return p[keep:]
}

func (f *finder) findLead(p []byte) bool {
	for ; f.tried+gnutella.HeaderSize <= len(p) && len(f.leads) < maxLeads; f.tried++ {
		if plausibleHeader(p[f.tried:]) {
			f.leads = append(f.leads, lead{start: f.tried, next: f.tried})
			f.tried++
			return true
		}
	}
	return false
}

func (l *lead) advance(p []byte) (alive bool) {
	for l.frames < sureFrames && l.next+gnutella.HeaderSize <= len(p) {
		if !plausibleHeader(p[l.next:]) {
			return false
		}
		size, _ := frameSize(p[l.next:])
		if l.next+size > len(p) {
			break
		}
		frame := gnutella.Frame(p[l.next:][:size])
		if !plausiblePayload(frame) {
			return false
		}
		l.next, l.frames, l.telling = l.next+size, l.frames+1, l.telling || frame.Type() != gnutella.TypePing
	}
	return true
}

func frameSize(header []byte) (size int, ok bool) {
	length := binary.LittleEndian.Uint32(header[gnutella.HeaderSize-4:])
	return gnutella.HeaderSize + int(min(length, gnutella.MaxPayload)), length <= gnutella.MaxPayload
}

// plausibleHeader is stricter than a link's reader: it accepts only what servents are known to send.
func plausibleHeader(header gnutella.Frame) bool {
	const horizon = 0xCD
	size, ok := frameSize(header)
	if life := int(header.TTL()) + int(header.Hops()); !ok || life == 0 || life > longestLife {
		return false
	}
	switch length := size - gnutella.HeaderSize; header.Type() {
	case gnutella.TypePing:
		// With TTL 0 it is a real one seen a byte early, since MUIDs end in zero.
		return length <= 512 && header.TTL() > 0
	case gnutella.TypePong:
		return length >= 14 && length <= 1024
	case gnutella.TypePush:
		return length >= 26 && length <= 1024
	case gnutella.TypeQuery, gnutella.TypeBye:
		return length >= 2 && length <= 4096
	case gnutella.TypeHit:
		return length >= 27
	case gnutella.TypeQRP, gnutella.TypeVendor, gnutella.TypeStandardVendor, horizon:
		return length >= 5 && header.Hops() == 0
	}
	return false
}

func plausiblePayload(f gnutella.Frame) bool {
	var err error
	switch f.Type() {
	case gnutella.TypeQuery:
		_, err = gnutella.ParseQuery(f.Payload())
	case gnutella.TypeHit:
		_, err = gnutella.ParseHit(f.Payload())
	}
	return err == nil
}

// restart forgets what it holds, since bytes are missing after that.
func (f *finder) restart() { f.held, f.inStep, f.tried, f.leads = nil, false, 0, f.leads[:0] }
