package capture

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// maxRecord bounds one packet or block. Offloading makes packets of up to 512 KiB.
const maxRecord = 1 << 20

// damage is a fault after which a file cannot be read further.
type damage string

func (d damage) Error() string { return string(d) }

func damageFrom(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return damage("is cut short")
	}
	return damage(fmt.Sprintf("is damaged (%v)", err))
}

// notCapture says what a file is instead.
type notCapture string

func (n notCapture) Error() string { return string(n) }

var errEmpty = errors.New("the file is empty, so it is not a capture")

// A format reads one record. Its packet has no data if the record is of another kind, and is
// valid until the next call.
type format func() (packet, error)

// A file yields its packets one by one. It may hold several captures, joined end to end.
type file struct {
	input
	source  *Source
	closers []func()
	piped   *pipe
	in      *bufio.Reader
	record  format

	head packet
	due  time.Time // the head's turn among other files

	peeked []peeked // what follows the head, if a look at it was needed
}

type peeked struct {
	packet
	err error
}

func (s *Source) open(in input) *file { return &file{input: in, source: s} }

func (f *file) close() {
	for _, closer := range f.closers {
		closer()
	}
	f.closers = nil
}

func (f *file) begin() (err error) {
	s := f.source
	in := s.Stdin
	switch {
	case f.pipe && (s.Stop != nil || s.Pause != nil):
		f.piped = newPipe(s, f.name)
		in, f.closers = f.piped, append(f.closers, f.piped.close)
	case f.name != Stdin:
		file, err := os.Open(f.name)
		if err != nil {
			return err
		}
		in, f.closers = file, append(f.closers, func() { file.Close() })
	}
	if s.Progress != nil {
		in = io.TeeReader(in, s.Progress)
	}
	if f.in, err = f.unpack(in); err != nil {
		return err
	}
	start, err := f.in.Peek(4)
	switch {
	case len(start) == 0 && errors.Is(err, io.EOF):
		return errEmpty
	case len(start) == 0:
		return err
	case isPcap(start) || isPcapng(start):
		return nil
	}
	const tarMagicAt = 257
	if start, _ = f.in.Peek(tarMagicAt + 5); bytes.HasSuffix(start, []byte("ustar")) || bytes.HasPrefix(start, []byte("PK\x03\x04")) {
		return notCapture("a tar or zip archive, not a pcap or pcapng capture: unpack it, and name its folder")
	}
	return notCapture(fmt.Sprintf("not a pcap or pcapng capture (it starts with %q): make one with 'tcpdump -w FILE'", start[:min(len(start), 4)]))
}

// read returns the next packet as the file has it, or [io.EOF].
func (f *file) read() (p packet, err error) {
	for p.data == nil {
		// No record is shorter than this.
		start, err := f.in.Peek(8)
		switch {
		case len(start) == 0 && errors.Is(err, io.EOF):
			return p, io.EOF
		case err != nil:
		case isPcap(start) && (f.record == nil || hasPcapVersion(start)):
			f.record, err = pcapRecords(f.in)
		case isPcapng(start):
			f.record = pcapngRecords(f.in)
			fallthrough
		default:
			p, err = f.record()
		}
		if err != nil {
			return p, damageFrom(err)
		}
	}
	return p, nil
}

// advance reads the next head.
func (f *file) advance() error {
	first, last := f.in == nil, f.head.time
	if first {
		if err := f.begin(); err != nil {
			return err
		}
	}
	var p packet
	var err error
	if len(f.peeked) > 0 {
		p, err, f.peeked = f.peeked[0].packet, f.peeked[0].err, f.peeked[1:]
	} else {
		p, err = f.read()
	}
	if err != nil {
		return err
	}
	if p.untimed && !first {
		p.time = last
	}
	if f.head = p; !p.untimed {
		if tamed := f.tame(first, last); !tamed.Equal(p.time) {
			f.head.time = tamed
			f.source.tally.wild++
		}
	}
	// When the clock is set back, other files still have packets from before that.
	if f.due = f.head.time; !first && last.Sub(f.due) > sortSpan {
		f.due = last.Add(sortSpan)
	}
	return nil
}

// peek returns the time of a packet after the head, counting from 0. It does not wait for a
// live pipe.
func (f *file) peek(n int) (_ time.Time, ok bool) {
	if len(f.peeked) == n {
		if f.piped != nil && f.source.Pause != nil && f.in.Buffered() == 0 && !f.piped.ready() {
			return time.Time{}, false
		}
		f.head.data = bytes.Clone(f.head.data)
		p, err := f.read()
		p.data = bytes.Clone(p.data)
		f.peeked = append(f.peeked, peeked{p, err})
	}
	return f.peeked[n].time, f.peeked[n].err == nil && !f.peeked[n].untimed
}

// tame returns the head's time, or a neighbor's if two others contradict it.
func (f *file) tame(first bool, last time.Time) time.Time {
	const longestFirstGap = 24 * time.Hour
	at := f.head.time
	contradicts := func(n int) bool {
		later, ok := f.peek(n)
		return ok && (at.Sub(later) > sortSpan || later.Sub(at) > longestFirstGap)
	}
	switch {
	case first && contradicts(0) && contradicts(1):
		return f.peeked[0].time
	case first || at.Sub(last).Abs() <= sortSpan:
		return at
	}
	if next, ok := f.peek(0); ok && last.Sub(next) <= sortSpan && (at.Sub(next) > sortSpan || at.Before(last)) {
		return last
	}
	return at
}
