package gnutella

import (
	"io"
	"sync"
)

// A Reader's own buffer is small, so that an idle link is cheap. While its input
// keeps that full, or for a larger frame, it borrows one that holds any frame.
const (
	readSize = 4 << 10
	// An inflater has buffers of its own, so a read from it costs no system call.
	inflatedReadSize = 1 << 10
)

var largeBuffers = sync.Pool{New: func() any { return new([HeaderSize + MaxPayload]byte) }}

// Piece is a run of a stream's bytes. Most pieces are exactly one frame. A
// frame over [MaxPayload] comes as several, and a stream that stops inside a
// frame ends with a piece that is neither First nor Last.
type Piece struct {
	Bytes []byte
	First bool // Bytes starts with a frame's header
	Last  bool // Bytes ends where a frame ends
}

// Frame returns the frame that starts in p, or nil if none does.
func (p Piece) Frame() Frame {
	if !p.First {
		return nil
	}
	return p.Bytes
}

// Reader cuts a stream into frames. It accepts any input: the pieces, joined,
// are always the stream. It buffers at most one frame of [MaxPayload].
type Reader struct {
	src       io.Reader
	sizeFlags bool
	usual     []byte // its own buffer
	borrowed  *[HeaderSize + MaxPayload]byte
	busy      bool   // the last read filled the buffer
	buf       []byte // read so far; its capacity is the room to read into
	next      int    // start of the bytes in buf not yet returned
	streaming int64  // bytes still to come of a frame over MaxPayload
	err       error
}

// NewReader reads frames from src. sizeFlags is the sender's
// [Servent.SizeFlags].
func NewReader(src io.Reader, sizeFlags bool) *Reader {
	return newReader(src, sizeFlags, readSize)
}

func newReader(src io.Reader, sizeFlags bool, size int) *Reader {
	buf := make([]byte, 0, size)
	return &Reader{src: src, sizeFlags: sizeFlags, usual: buf, buf: buf}
}

// Frames reads the frames that s sends, from the bytes after its handshake. The
// inflater is nil unless s deflates.
func (s Servent) Frames(body io.Reader) (*Reader, *Inflater) {
	if !s.Deflate {
		return NewReader(body, s.SizeFlags), nil
	}
	inflater := NewInflater(body)
	return newReader(inflater, s.SizeFlags, inflatedReadSize), inflater
}

// Next returns the next piece, valid until the following call. It reads from
// the source only when it holds no piece, and returns the source's error only
// after every byte that came before it.
func (r *Reader) Next() (Piece, error) {
	for {
		piece, need := r.cut(r.buf[r.next:])
		if need == 0 {
			r.next += len(piece.Bytes)
			return piece, nil
		}
		if r.err == nil {
			r.fill(need)
			continue
		}
		rest := r.buf[r.next:]
		if len(rest) == 0 {
			return Piece{}, r.err
		}
		r.next = len(r.buf)
		return Piece{Bytes: rest}, nil
	}
}

// Ahead appends the whole frames that the next calls of Next will return without reading, for as
// long as dst has room. They are valid until then.
func (r *Reader) Ahead(dst []Frame) []Frame {
	peek := Reader{sizeFlags: r.sizeFlags}
	for held := r.buf[r.next:]; r.streaming == 0 && len(dst) < cap(dst); {
		piece, _ := peek.cut(held)
		if !piece.First || !piece.Last {
			break
		}
		dst, held = append(dst, piece.Bytes), held[len(piece.Bytes):]
	}
	return dst
}

// cut takes a piece from the front of held, or says how long held must be.
func (r *Reader) cut(held []byte) (piece Piece, need int) {
	if r.streaming > 0 {
		if len(held) == 0 {
			return Piece{}, 1
		}
		return r.stream(held, false), 0
	}
	if len(held) < HeaderSize {
		return Piece{}, HeaderSize
	}
	length := Frame(held).lengthField()
	if r.sizeFlags && length&sizeFlagged != 0 {
		length &= 0xFFFF
	}
	if length > MaxPayload {
		r.streaming = HeaderSize + int64(length)
		return r.stream(held, true), 0
	}
	size := HeaderSize + int(length)
	if len(held) < size {
		return Piece{}, size
	}
	return Piece{Bytes: held[:size:size], First: true, Last: true}, 0
}

func (r *Reader) stream(held []byte, first bool) Piece {
	n := min(int64(len(held)), r.streaming)
	r.streaming -= n
	return Piece{Bytes: held[:n:n], First: first, Last: r.streaming == 0}
}

// fill reads once, into a buffer with room for need unreturned bytes.
func (r *Reader) fill(need int) {
	held := r.buf[r.next:]
	switch large := need > cap(r.usual) || r.busy; {
	case large && r.borrowed == nil:
		r.borrowed = largeBuffers.Get().(*[HeaderSize + MaxPayload]byte)
		r.buf = r.borrowed[:0]
		r.buf = append(r.buf, held...)
	case !large && r.borrowed != nil:
		r.buf = r.usual[:0]
		r.buf = append(r.buf, held...)
		largeBuffers.Put(r.borrowed)
		r.borrowed = nil
	case r.next > 0:
		r.buf = append(r.buf[:0], held...)
	}
	r.next = 0
	n, err := r.src.Read(r.buf[len(r.buf):cap(r.buf)])
	r.buf, r.err = r.buf[:len(r.buf)+n], err
	// Only a read that filled the buffer says that the next one will not wait.
	r.busy = len(r.buf) == cap(r.buf)
}
