//go:build zlib

// Command zlibpipe is the real zlib, as servents use it: one stream at the default level,
// flushed after each write. Writes come on standard input and their encodings go to
// standard output, each behind a 32-bit length. It is a program of its own so that nothing
// else needs a C compiler.
package main

// #cgo LDFLAGS: -lz
// #include <stdlib.h>
// #include <zlib.h>
import "C"

import (
	"encoding/binary"
	"io"
	"log"
	"os"
	"unsafe"
)

const most = 4 << 20 // bytes of one write

func main() {
	z := (*C.z_stream)(C.calloc(1, C.sizeof_z_stream))
	if status := C.deflateInit_(z, C.Z_DEFAULT_COMPRESSION, C.zlibVersion(), C.sizeof_z_stream); status != C.Z_OK {
		log.Fatal("deflateInit: ", status)
	}
	in, out := unsafe.Slice((*byte)(C.malloc(most)), most), unsafe.Slice((*byte)(C.malloc(2*most)), 2*most)
	for size := uint32(0); binary.Read(os.Stdin, binary.BigEndian, &size) == nil; {
		if _, err := io.ReadFull(os.Stdin, in[:size]); err != nil {
			log.Fatal(err)
		}
		z.next_in, z.avail_in = (*C.Bytef)(&in[0]), C.uInt(size)
		z.next_out, z.avail_out = (*C.Bytef)(&out[4]), C.uInt(len(out)-4)
		if status := C.deflate(z, C.Z_SYNC_FLUSH); status != C.Z_OK {
			log.Fatal("deflate: ", status)
		}
		end := len(out) - int(z.avail_out)
		binary.BigEndian.PutUint32(out, uint32(end-4))
		if _, err := os.Stdout.Write(out[:end]); err != nil {
			log.Fatal(err)
		}
	}
}
