package capture

import (
	"bytes"
	"net/netip"
	"time"
)

const (
	// A longer silence may be the clock's doing.
	doubtfulSilence = time.Minute
	// One that no sender's clock explains is reported from here on.
	notableSilence = 10 * time.Minute
	// No connection goes on where it left off after this long.
	impossibleSilence = 24 * time.Hour
	maxDoubted        = 32 // segments that wait for a witness
)

// A clock takes the steps out of a capture's times. Time never runs back, so that is a step. A
// leap forward is one if the clock of a connection's sender has not made it too.
type clock struct {
	tally *tally
	next  func(Segment)

	start, now  time.Time     // as handed on
	offset      time.Duration // what is added to the capture's times
	former      time.Duration // the offset before the last step
	steppedBack bool
	senders     *[1 << 12]sender // one takes another's place
	doubted     []Segment        // since a leap
}

// A sender is the latest segment of one direction of a connection.
type sender struct {
	src, dst   netip.AddrPort
	at         time.Time
	stamp, seq uint32
}

func (c *clock) sender(s *Segment) *sender {
	src, dst := s.Src.Addr().As16(), s.Dst.Addr().As16()
	mixed := (uint32(s.Src.Port())<<16 | uint32(s.Dst.Port())) ^ uint32(src[15])<<8 ^ uint32(dst[15])<<20
	return &c.senders[mixed*0x9E3779B1>>20]
}

func (c *clock) leap(s *Segment, offset time.Duration) time.Duration {
	return s.Time.Add(offset).Sub(c.now)
}

func (c *clock) add(s Segment) {
	if c.senders == nil {
		c.senders, c.start, c.now = new([1 << 12]sender), s.Time, s.Time
	}
	if len(c.doubted) == 0 {
		leap := c.leap(&s, c.offset)
		// Two clocks take turns in a capture of several interfaces, or a few stamps were wild.
		if leap.Abs() > sortSpan && c.leap(&s, c.former).Abs() <= sortSpan {
			c.offset, c.former, leap = c.former, c.offset, 0
		}
		if leap >= -sortSpan && leap <= doubtfulSilence {
			c.pass(s)
			return
		}
	}
	s.Payload = bytes.Clone(s.Payload)
	c.doubted = append(c.doubted, s)
	if s.Time.Sub(c.doubted[0].Time).Abs() > sortSpan || len(c.doubted) == maxDoubted {
		c.settle(c.unwitnessed())
	} else if silence, ok := c.witness(&s); ok {
		c.settle(silence)
	}
}

func (c *clock) pass(s Segment) {
	if s.Time = s.Time.Add(c.offset); s.Time.After(c.now) {
		c.now = s.Time
	}
	if !s.RST {
		*c.sender(&s) = sender{s.Src, s.Dst, s.Time, s.Stamp, s.Seq + uint32(len(s.Payload)+s.Missing)}
	}
	c.next(s)
}

// witness returns how long the silence before the doubted segments really was, if s can tell.
func (c *clock) witness(s *Segment) (silence time.Duration, ok bool) {
	before, leap := c.sender(s), c.leap(&c.doubted[0], c.offset)
	switch {
	case before.src != s.Src || before.dst != s.Dst || s.SYN:
		return 0, false
	case before.stamp == 0 || s.Stamp == 0:
		return 0, leap < 0 || leap > impossibleSilence && s.Seq == before.seq
	}
	// Most hosts tick every millisecond, and the slowest every ten.
	ticked := time.Duration(s.Stamp-before.stamp) * time.Millisecond
	if leap > 0 && 10*ticked >= leap {
		return leap, true
	}
	if silence = before.at.Add(ticked).Sub(c.now) - s.Time.Sub(c.doubted[0].Time); leap < 0 && silence > doubtfulSilence {
		return 0, true
	}
	return max(silence, 0), true
}

// unwitnessed believes a leap forward.
func (c *clock) unwitnessed() (silence time.Duration) {
	leap := c.leap(&c.doubted[0], c.offset)
	if leap > notableSilence {
		c.tally.warn("there is no TCP packet for %v after %s; if the clock was set then, cached answers expire too soon", leap.Round(time.Second), c.elapsed())
	}
	return max(leap, 0)
}

func (c *clock) settle(silence time.Duration) {
	doubted := c.doubted
	if step := c.leap(&doubted[0], c.offset) - silence; step != 0 {
		way := "forward"
		if step < 0 {
			way, c.steppedBack = "back", true
		}
		c.tally.warn("the capture's clock steps %s by %v after %s; the later times are corrected", way, step.Abs().Round(time.Second), c.elapsed())
		c.former, c.offset = c.offset, c.now.Add(silence).Sub(doubted[0].Time)
	}
	c.doubted = nil
	c.pass(doubted[0])
	for _, s := range doubted[1:] {
		c.add(s)
	}
}

func (c *clock) elapsed() string { return c.now.Sub(c.start).Round(time.Second).String() }

func (c *clock) flush() {
	for len(c.doubted) > 0 {
		c.settle(c.unwitnessed())
	}
}
