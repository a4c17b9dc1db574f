// Package heap bounds the garbage that the process holds.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Bound makes the collector run each time that about this many bytes are allocated. Go's
// default lets it grow as large as the live heap, which would double the cache.
// GOGC or GOMEMLIMIT, if set, wins.
func Bound(garbage int) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		retune(garbage)
	}
}

// retune runs again after every collection.
func retune(garbage int) {
	// The percentage also scales the runtime's least heap of 4 MiB.
	const leastPercent, leastHeap = 5, 4 << 20
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := 100 * uint64(garbage) / max(live[0].Value.Uint64(), leastHeap)
	debug.SetGCPercent(int(max(percent, leastPercent)))
	runtime.AddCleanup(new(*int), retune, garbage)
}
