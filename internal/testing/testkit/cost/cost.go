// Package cost fails a parser whose work or memory is out of proportion to its input.
package cost

import (
	"bytes"
	"hash/crc32"
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The allowances are far above what linear work takes,
// and far below what quadratic work takes at this size.
const (
	stretchedSize = 64 << 10

	baseTime, timeEach     = 100 * time.Millisecond, 5 * time.Microsecond
	baseMemory, memoryEach = 8 << 20, 256
)

// Check parses an input, and then a long one made by repeating a piece of it, since a
// fuzzer's own inputs are too short to show a quadratic cost. parse returns how many
// bytes it has rightly inflated the input to, or 0.
func Check[T ~string | ~[]byte](t testing.TB, input T, parse func(T) (inflated int)) {
	t.Helper()
	for _, p := range []T{input, T(stretch([]byte(input)))} {
		// One try can pay for pools and page faults that are not this input's.
		for tries := 1; ; tries++ {
			size := len(p)
			took, allocated := measure(func() { size += parse(p) })
			if took <= slowdown*(baseTime+time.Duration(size)*timeEach) && allocated <= baseMemory+size*memoryEach {
				break
			}
			if tries == 3 {
				t.Fatalf("%d bytes took %v of CPU and allocated %d: %.200q", len(p), took, allocated, p)
			}
		}
	}
}

func stretch(p []byte) []byte {
	if len(p) == 0 || len(p) >= stretchedSize {
		return p
	}
	pick := int(crc32.ChecksumIEEE(p) >> 1)
	from := pick % len(p)
	piece := p[from:min(from+1+pick>>20%32, len(p))]
	return slices.Concat(p[:from], bytes.Repeat(piece, (stretchedSize-len(p))/len(piece)), p[from:])
}

// Time returns the CPU time of some work.
func Time(work func()) time.Duration {
	took, _ := measure(work)
	return took
}

// measure goes by the thread's own clock, which other work on the machine does not move.
func measure(work func()) (took time.Duration, allocated int) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	read := func() (time.Duration, int) {
		var now unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // every Unix has it
		sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
		metrics.Read(sample)
		return time.Duration(now.Nano()), int(sample[0].Value.Uint64())
	}
	startTime, startMemory := read()
	work()
	endTime, endMemory := read()
	return endTime - startTime, endMemory - startMemory
}
