package capture

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"
)

const (
	bufferSize = 256 << 10
	// maxHistory bounds what a packed file may ask to be remembered. 'xz -9' asks for half.
	maxHistory = 128 << 20
)

// unpack tells the packing by content, whatever the file is called.
func (f *file) unpack(file io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(file, bufferSize)
	start, _ := in.Peek(4) // the caller meets the error again
	var unpacked io.Reader
	var packer string
	var err error
	switch magic := string(start); {
	case strings.HasPrefix(magic, "\x1F\x8B"):
		packer = "gzip"
		unpacked, err = gzip.NewReader(in)
	case strings.HasPrefix(magic, "BZh"):
		packer, unpacked = "bzip2", bzip2.NewReader(in)
	case magic == "\xFD7zX":
		if xzHistory(in) > maxHistory {
			return nil, notCapture(fmt.Sprintf("packed with a dictionary of over %d MiB: pipe it through xzcat", maxHistory>>20))
		}
		packer = "xz"
		unpacked, err = xz.NewReader(in)
	case magic == "\x04\x22\x4D\x18", magic == "\x02\x21\x4C\x18":
		packer, unpacked = "lz4", lz4.NewReader(in)
	case magic == "\x28\xB5\x2F\xFD", magic == "\x50\x2A\x4D\x18": // pzstd begins with a frame to skip
		packer = "zstd"
		var z *zstd.Decoder
		if z, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxHistory)); err == nil {
			unpacked, f.closers = z, append(f.closers, z.Close)
		}
	default:
		return in, nil
	}
	if err == nil {
		in = bufio.NewReaderSize(unpacked, bufferSize)
		if _, err = in.Peek(4); errors.Is(err, io.EOF) {
			err = nil
		}
	}
	if err != nil {
		return nil, damage(fmt.Sprintf("is compressed with %s, and %v", packer, damageFrom(err)))
	}
	return in, nil
}

// xzHistory reads the first block's dictionary size, which the library allocates unasked.
func xzHistory(in *bufio.Reader) int64 {
	const blockAt, sizeFields, lzma2 = 12, 0xC0, "\x21\x01"
	start, _ := in.Peek(blockAt + 2 + 2*binary.MaxVarintLen64 + len(lzma2) + 1)
	if len(start) < blockAt+2 {
		return 0
	}
	rest := start[blockAt+2:]
	for fields := start[blockAt+1] & sizeFields; fields != 0; fields &= fields - 1 {
		_, n := binary.Uvarint(rest)
		rest = rest[max(n, 0):]
	}
	if rest, ok := bytes.CutPrefix(rest, []byte(lzma2)); ok && len(rest) > 0 {
		size, _ := lzma.DecodeDictCap(rest[0])
		return size
	}
	return 0
}
