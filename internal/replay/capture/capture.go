// Package capture reads TCP segments from capture files or from an interface, and hands them on
// in the order of a clock that runs steadily.
//
// Packets go from the files (files.go) through the decoder, the clock and the sorter.
package capture

import (
	"io"
	"net/netip"
	"time"
)

// Stdin is the name that stands for standard input.
const Stdin = "-"

// Segment is one TCP packet.
type Segment struct {
	Time     time.Time
	Src, Dst netip.AddrPort
	Seq, Ack uint32
	SYN, ACK bool
	FIN, RST bool
	cable    cableWay
	// Stamp is the sender's own clock, from the timestamp option, or 0.
	Stamp   uint32
	Payload []byte
	// Missing is how many more payload bytes the packet had than were captured.
	Missing int
}

// A packet is one record of a file.
type packet struct {
	time    time.Time
	untimed bool // the time is that of an earlier one
	link    linkType
	data    []byte
	length  int // on the wire
}

// pauseEvery is how long a live input's segments may be kept waiting.
const pauseEvery = 100 * time.Millisecond

// Source is several files and folders, read as one capture, or else an interface.
type Source struct {
	Names     []string
	Stdin     io.Reader
	Interface *Interface
	// Progress, unless nil, is given every byte that is read from the files.
	Progress io.Writer
	// Stop ends the input early when it is closed.
	Stop <-chan struct{}
	// Pause, unless nil, is called ten times a second while a pipe or an interface is being
	// read, after all segments so far have been visited. now is zero for a pipe.
	Pause func(now time.Time)

	tally   tally
	decoder decoder
	clock   clock
	legs    legs
	sorter  sorter
	paused  time.Time
}

// Read calls visit with each segment, which is valid only during the call. A file
// that is cut short or damaged yields what comes before the fault, and a warning.
func (s *Source) Read(visit func(*Segment)) error {
	s.decoder = newDecoder(&s.tally)
	s.clock = clock{tally: &s.tally, next: s.sorter.add}
	s.sorter.visit = func(segment *Segment) {
		if s.legs.keeps(segment) {
			visit(segment)
		}
	}
	read := s.readFiles
	if s.Interface != nil {
		read = s.readInterface
	}
	if err := read(); err != nil {
		return err
	}
	s.flush()
	s.decoder.fragments.giveUp()
	s.tally.interrupted = s.Interface == nil && s.stopped()
	return s.tally.refusal()
}

func (s *Source) add(p packet) {
	segment, ok := s.decoder.decode(p)
	if !ok {
		return
	}
	if s.legs.note(&segment); s.Interface != nil { // whose clock is steady
		s.sorter.add(segment)
	} else {
		s.clock.add(segment)
	}
}

func (s *Source) flush() {
	s.clock.flush()
	s.sorter.flush()
}

// pause tells the reader's caller, if that is due.
func (s *Source) pause(now time.Time) {
	if s.Pause != nil && time.Since(s.paused) >= pauseEvery {
		s.paused = time.Now()
		s.flush()
		s.Pause(now)
	}
}

func (s *Source) stopped() bool {
	select {
	case <-s.Stop:
		return true
	default:
		return false
	}
}
