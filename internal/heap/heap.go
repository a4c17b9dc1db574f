// Package heap bounds the garbage that the process holds.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Bound makes the collector run before garbage passes about this many bytes. Go's
// default lets it grow as large as the live heap, which would double the cache.
// GOGC or GOMEMLIMIT, if set, wins.
func Bound(garbage int) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		retune(garbage)
	}
}

// retune runs again after every collection.
func retune(garbage int) {
	const leastPercent = 5
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := 100 * uint64(garbage) / max(live[0].Value.Uint64(), 1)
	debug.SetGCPercent(int(min(max(percent, leastPercent), 100)))
	runtime.AddCleanup(new(*int), retune, garbage)
}
