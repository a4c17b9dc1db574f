package wire

import (
	"math"
	"sync"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Writer is who would encode a stream's alternatives.
type Writer uint8

// A Servent's level and flushes are its own, so its real writes are scaled by what our
// compressor makes of both. The Gateway's compressor is ours.
const (
	Servent Writer = iota
	Gateway
	writers
)

// fullWrite is as much as the proxy gathers before it writes.
const fullWrite = 32 << 10

// Stream is one direction of a link. It gathers one write at a time: its size on the wire, its
// frames, and those of each alternative. It is safe for concurrent use, and a nil one does
// nothing. Only Flush and Close take longer than a copy.
type Stream struct {
	meter    *Meter
	writer   Writer
	deflated bool

	mu      sync.Mutex
	sampled bool
	closed  bool
	crossed Count
	pending []write // by alternative, then the real one

	flushing    sync.Mutex // guards the rest
	taken       []write
	compressors []gnutella.Deflater
	sent, held  float64 // the real bytes so far, and the frames in them
}

type write struct {
	size       int
	frames     []byte // only in the sample
	compressed int
}

// Stream starts a stream. It must be closed.
func (m *Meter) Stream(writer Writer, deflated bool) *Stream {
	writes := len(m.alternatives) + 1
	s := &Stream{meter: m, writer: writer, deflated: deflated, pending: make([]write, writes), taken: make([]write, writes)}
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.sampled = deflated && m.places[writer] > 0; s.sampled {
		m.places[writer]--
		s.compressors = make([]gnutella.Deflater, writes)
	}
	return s
}

// Crossed counts a segment, or a read, of the real stream.
func (s *Stream) Crossed(bytes int) {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.crossed = s.crossed.Plus(Write(bytes))
	}
}

// Real adds frames that have been decoded from it, and reports whether it is time to flush.
func (s *Stream) Real(frames []byte) (full bool) {
	return s != nil && s.Add(len(s.meter.alternatives), frames)
}

// Everywhere is Real for frames that cross in every alternative too.
func (s *Stream) Everywhere(frames []byte) (full bool) {
	for i := 0; s != nil && i <= len(s.meter.alternatives); i++ {
		full = s.Add(i, frames) || full
	}
	return full
}

// Add is Real for frames that cross in one alternative.
func (s *Stream) Add(alternative int, frames []byte) (full bool) {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	w := &s.pending[alternative]
	if w.size += len(frames); s.sampled {
		w.frames = append(w.frames, frames...)
	}
	return w.size >= fullWrite
}

// Flush ends the write. Real bytes that have yielded no frame yet belong to the next.
func (s *Stream) Flush() {
	if s == nil {
		return
	}
	s.flushing.Lock()
	defer s.flushing.Unlock()
	crossed, ok := s.take()
	if !ok {
		return
	}
	if s.compressors != nil {
		s.compress()
	}
	s.count(crossed)
	for i, w := range s.taken {
		if s.taken[i] = (write{}); cap(w.frames) <= fullWrite/4 {
			s.taken[i].frames = w.frames[:0]
		}
	}
}

func (s *Stream) take() (crossed Count, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.pending {
		ok = ok || s.pending[i].size > 0
	}
	if !ok || s.closed {
		return Count{}, false
	}
	s.pending, s.taken = s.taken, s.pending
	if size := uint64(s.taken[len(s.taken)-1].size); size > 0 {
		if crossed, s.crossed = s.crossed, (Count{}); !s.deflated && crossed.Bytes > size {
			crossed.Bytes, s.crossed.Bytes = size, crossed.Bytes-size
		}
	}
	return crossed, true
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

func (s *Stream) compress() {
	room := scratch.Get().(*[]byte)
	defer scratch.Put(room)
	for i := range s.taken {
		if s.writer == Servent || i < len(s.taken)-1 {
			*room = s.compressors[i].Append((*room)[:0], s.taken[i].frames)
			s.taken[i].compressed = len(*room)
		}
	}
}

func (s *Stream) count(crossed Count) {
	m, actual := s.meter, &s.taken[len(s.taken)-1]
	s.sent, s.held = s.sent+float64(crossed.Bytes), s.held+float64(actual.size)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.real = m.real.Plus(crossed); s.deflated && s.compressors == nil {
		m.unsampled += crossed.Bytes
	}
	for i := range m.alternatives {
		w := &s.taken[i]
		if w.size == 0 {
			continue
		}
		bytes := float64(w.size)
		if s.deflated {
			bytes = s.deflatedSize(i, float64(crossed.Bytes))
		}
		packets := Write(int(bytes + 0.5)).Packets
		if s.writer == Servent && crossed.Bytes > 0 { // it may have sent smaller ones than it could
			packets = uint64(math.Round(float64(packets*crossed.Packets) / float64(Write(int(crossed.Bytes)).Packets)))
		}
		m.alternatives[i].bytes += bytes
		m.alternatives[i].packets += packets
	}
}

// deflatedSize returns what an alternative's write takes on the wire, given what the actual one took.
func (s *Stream) deflatedSize(alternative int, took float64) float64 {
	w, actual := &s.taken[alternative], &s.taken[len(s.taken)-1]
	scaled, how := float64(w.size), more
	switch {
	case actual.size > 0:
		scaled *= took / float64(actual.size)
	case s.held > 0:
		scaled *= s.sent / s.held
	}
	if w.size == actual.size {
		how = same
	} else if w.size < actual.size {
		how = less
	}
	correction := &s.meter.alternatives[alternative].corrections[s.writer][how]
	if s.compressors == nil {
		return correction.apply(scaled)
	}
	size := float64(w.compressed)
	if s.writer == Servent && actual.size > 0 {
		size *= took / float64(actual.compressed)
	}
	correction.learn(scaled, size)
	return size
}

// Close gives up the stream's place in the sample. Bytes that yielded no frame would have
// crossed in any case.
func (s *Stream) Close() {
	if s == nil {
		return
	}
	s.Flush()
	s.flushing.Lock()
	defer s.flushing.Unlock()
	s.mu.Lock()
	rest, sampled := s.crossed, s.sampled
	s.crossed, s.sampled, s.closed, s.compressors = Count{}, false, true, nil
	clear(s.pending)
	clear(s.taken)
	s.mu.Unlock()
	if s.meter.Add(rest, rest); sampled {
		s.meter.mu.Lock()
		defer s.meter.mu.Unlock()
		s.meter.places[s.writer]++
	}
}
