package capture

import "time"

// Interfaces and CPUs write their packets out of turn, but not by much.
const (
	sortWindow = 256 // packets
	sortSpan   = 2 * time.Second
	keptBuffer = 4 << 10 // a slot keeps a buffer up to this size for its next packet
	sortBytes  = 8 << 20
)

// A sorter puts segments in order of time, within a small window.
type sorter struct {
	visit func(*Segment)
	ring  [sortWindow]Segment
	head  uint
	count uint
	bytes int
}

func (s *sorter) at(i uint) *Segment { return &s.ring[(s.head+i)%sortWindow] }

func (s *sorter) add(segment Segment) {
	for s.count == sortWindow || s.bytes > sortBytes || s.count > 0 && segment.Time.Sub(s.at(0).Time) > sortSpan {
		s.release()
	}
	segment.Payload = append(s.at(s.count).Payload[:0], segment.Payload...)
	i := s.count
	for ; i > 0 && segment.Time.Before(s.at(i-1).Time) && s.at(i-1).Time.Sub(segment.Time) <= sortSpan; i-- {
		*s.at(i) = *s.at(i - 1)
	}
	*s.at(i) = segment
	s.count++
	s.bytes += len(segment.Payload)
}

func (s *sorter) release() {
	oldest := s.at(0)
	s.bytes -= len(oldest.Payload)
	s.visit(oldest)
	if cap(oldest.Payload) > keptBuffer {
		oldest.Payload = nil
	}
	s.head++
	s.count--
}

func (s *sorter) flush() {
	for s.count > 0 {
		s.release()
	}
}
