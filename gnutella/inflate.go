package gnutella

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"hash/adler32"
	"io"

	"github.com/klauspost/compress/flate"
)

// ErrCorrupt is returned for a deflated stream that cannot be decoded further.
var ErrCorrupt = errors.New("gnutella: corrupt deflate stream")

// Inflater decodes one direction of a deflated link. It releases data at the
// end of every block, so it keeps up with a sender that uses partial flushes,
// on which compress/zlib stalls.
type Inflater struct {
	src      *bufio.Reader
	blocks   io.Reader // nil until the zlib header is read
	sum      hash.Hash32
	finished bool
	err      error
}

// NewInflater reads a zlib stream from src.
func NewInflater(src io.Reader) *Inflater {
	return &Inflater{src: bufio.NewReader(src), sum: adler32.New()}
}

// Read returns [io.EOF] wherever the source ends, since servents hang up
// without finishing their streams.
func (z *Inflater) Read(p []byte) (n int, err error) {
	if z.err == nil && z.blocks == nil {
		z.err = z.readHeader()
	}
	if z.err == nil {
		n, z.err = z.blocks.Read(p)
		z.sum.Write(p[:n])
		if z.err == nil {
			return n, nil
		}
		z.finished = errors.Is(z.err, io.EOF)
		z.err = classifyInflateError(z.err)
	}
	return n, z.err
}

// Finished reports whether the sender ended its stream with a final block.
func (z *Inflater) Finished() bool { return z.finished }

// Rest checks the trailer of a finished stream, and returns what follows it. It
// is apart from Read so that the last frames never wait for the trailer.
func (z *Inflater) Rest() (io.Reader, error) {
	var trailer [4]byte
	if _, err := io.ReadFull(z.src, trailer[:]); err != nil {
		return nil, classifyInflateError(err)
	}
	if binary.BigEndian.Uint32(trailer[:]) != z.sum.Sum32() {
		return nil, fmt.Errorf("%w: wrong checksum", ErrCorrupt)
	}
	return z.src, nil
}

func (z *Inflater) readHeader() error {
	var h [2]byte
	if _, err := io.ReadFull(z.src, h[:]); err != nil {
		return classifyInflateError(err)
	}
	const methodDeflate, maxWindowBits, presetDictionary = 8, 7, 0x20
	if h[0]&0x0F != methodDeflate || h[0]>>4 > maxWindowBits ||
		h[1]&presetDictionary != 0 || binary.BigEndian.Uint16(h[:])%31 != 0 {
		return fmt.Errorf("%w: no zlib header", ErrCorrupt)
	}
	z.blocks = flate.NewReaderOpts(z.src, flate.WithPartialBlock())
	return nil
}

func classifyInflateError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return io.EOF
	}
	if at, ok := errors.AsType[flate.CorruptInputError](err); ok {
		return fmt.Errorf("%w: near byte %d", ErrCorrupt, int64(at))
	}
	return err
}
