// Package capture reads TCP segments from pcap and pcapng files, plain or gzipped,
// in the order of their timestamps.
package capture

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/klauspost/compress/gzip"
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
	Payload  []byte
	// Missing is how many more payload bytes the packet had than were captured.
	Missing int
}

// Source is several files, read as one capture.
type Source struct {
	Names []string
	Stdin io.Reader
	// Progress, unless nil, is given every byte that is read from the files.
	Progress io.Writer

	// Set by Read.
	Packets  uint64
	Warnings []string
	// Snapped counts the packets that were cut, at most to SnapLength bytes.
	Snapped, SnapLength int

	unknown map[linkType]uint64
}

// Read calls visit with each segment, which is valid only during the call. A file
// that is cut short or damaged yields what comes before the fault, and a warning.
func (s *Source) Read(visit func(*Segment)) error {
	names, err := s.inOrder()
	if err != nil {
		return err
	}
	s.unknown = map[linkType]uint64{}
	var decoder decoder
	sorter := sorter{visit: visit}
	for _, name := range names {
		err := s.readFile(name, s.Progress, func(p packet) bool {
			s.Packets++
			if !p.link.known() {
				s.unknown[p.link]++
				return true
			}
			segment, ok := decoder.decode(p)
			if len(p.data) < p.length && (!ok || segment.Missing > 0) {
				s.Snapped, s.SnapLength = s.Snapped+1, max(s.SnapLength, len(p.data))
			}
			if ok {
				sorter.add(segment)
			}
			return true
		})
		if d, ok := errors.AsType[damage](err); ok {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%s %s; the results cover what came before", display(name), d))
		} else if err != nil {
			return err
		}
	}
	sorter.flush()
	return s.reportUnknownLinks()
}

func (s *Source) reportUnknownLinks() error {
	skipped := uint64(0)
	for _, link := range slices.Sorted(maps.Keys(s.unknown)) {
		message := fmt.Sprintf("link type %d is not supported: capture on an Ethernet, raw IP, PPP or loopback interface, or on \"any\"", link)
		if skipped += s.unknown[link]; skipped == s.Packets {
			return errors.New(message)
		}
		s.Warnings = append(s.Warnings, fmt.Sprintf("%d packets were skipped, as %s", s.unknown[link], message))
	}
	return nil
}

// inOrder sorts files by their first packet, since a shell puts dump10 before
// dump2. It also finds a wrong name before any long work is done.
func (s *Source) inOrder() ([]string, error) {
	if _, regular := s.Size(); !regular || len(s.Names) == 1 {
		return s.Names, nil
	}
	starts := map[string]int64{}
	for _, name := range s.Names {
		starts[name] = math.MaxInt64
		err := s.readFile(name, nil, func(p packet) bool { starts[name] = p.time.UnixNano(); return false })
		if _, damaged := errors.AsType[damage](err); err != nil && !damaged {
			return nil, err
		}
	}
	return slices.SortedStableFunc(slices.Values(s.Names), func(a, b string) int { return cmp.Compare(starts[a], starts[b]) }), nil
}

// Size returns the files' total size, if all are regular files.
func (s *Source) Size() (total int64, known bool) {
	for _, name := range s.Names {
		info, err := os.Stat(name)
		if name == Stdin || err == nil && !info.Mode().IsRegular() {
			return 0, false
		}
		if err == nil {
			total += info.Size()
		}
	}
	return total, true
}

func (s *Source) readFile(name string, progress io.Writer, visit func(packet) bool) error {
	in := s.Stdin
	if name != Stdin {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		defer file.Close()
		in = file
	}
	if progress != nil {
		in = io.TeeReader(in, progress)
	}
	err := readPackets(in, visit)
	// Rotation opens the next file before it has anything to put there.
	if errors.Is(err, errEmpty) && len(s.Names) > 1 {
		return damage("is empty")
	}
	if _, damaged := errors.AsType[damage](err); err == nil || damaged {
		return err
	}
	return fmt.Errorf("%s: %w", display(name), err)
}

func display(name string) string {
	if name == Stdin {
		return "standard input"
	}
	return name
}

// A packet is one record of a file.
type packet struct {
	time   time.Time
	link   linkType
	data   []byte
	length int // on the wire
}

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

var errEmpty = errors.New("the file is empty, so it is not a capture")

var otherFormats = map[string]string{
	"\x28\xB5\x2F\xFD": "zstd", "\xFD7zX": "xz", "BZh": "bzip2", "\x04\x22\x4D\x18": "lz4", "PK\x03\x04": "zip",
}

// readPackets tells the format by content, whatever the file is called.
func readPackets(file io.Reader, visit func(packet) bool) error {
	const bufferSize = 256 << 10
	in := bufio.NewReaderSize(file, bufferSize)
	magic, err := in.Peek(4)
	if bytes.HasPrefix(magic, []byte("\x1F\x8B")) {
		unzipped, zipErr := gzip.NewReader(in)
		if zipErr != nil {
			return damageFrom(zipErr)
		}
		in = bufio.NewReaderSize(unzipped, bufferSize)
		if magic, err = in.Peek(4); err != nil && !errors.Is(err, io.EOF) {
			return damageFrom(err)
		}
	}
	switch string(magic) {
	case "\xD4\xC3\xB2\xA1", "\x4D\x3C\xB2\xA1", "\xA1\xB2\xC3\xD4", "\xA1\xB2\x3C\x4D":
		return readPcap(in, visit)
	case "\x0A\x0D\x0D\x0A":
		return readPcapng(in, visit)
	case "":
		if errors.Is(err, io.EOF) {
			return errEmpty
		}
		return err
	}
	for prefix, format := range otherFormats {
		if bytes.HasPrefix(magic, []byte(prefix)) {
			return fmt.Errorf("compressed with %s, not a pcap or pcapng capture: unpack it, or pipe it to 'gwproxy replay -'", format)
		}
	}
	return fmt.Errorf("not a pcap or pcapng capture (it starts with %q): make one with 'tcpdump -w FILE'", magic)
}

// Is reports whether a regular file holds a capture.
func Is(name string) bool {
	s := Source{Names: []string{name}}
	if _, regular := s.Size(); !regular {
		return false
	}
	err := s.readFile(name, nil, func(packet) bool { return false })
	_, damaged := errors.AsType[damage](err)
	return err == nil || damaged
}
