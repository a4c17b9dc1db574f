package daemon

import (
	"io"
	"sync"
	"time"
)

const (
	maxLogQueue = 1 << 20 // bytes
	// logFlushTime is how long an exit waits for a reader of the log.
	logFlushTime = time.Second
)

// LogQueue stands between the gateway and its log, so that a reader who stops reading
// stops nothing else. A line that does not fit is dropped, and counted.
type LogQueue struct {
	out io.Writer

	mu      sync.Mutex
	waiting []byte
	written chan struct{} // closed when the writer has nothing left; nil with no writer
	dropped uint64
}

// NewLogQueue returns an empty queue.
func NewLogQueue(out io.Writer) *LogQueue { return &LogQueue{out: out} }

// Write takes one whole line, and never waits.
func (q *LogQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting)+len(line) > maxLogQueue {
		q.dropped++
		return len(line), nil
	}
	if q.waiting = append(q.waiting, line...); q.written == nil {
		q.written = make(chan struct{})
		go q.drain()
	}
	return len(line), nil
}

func (q *LogQueue) drain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > 0 {
		lines := q.waiting
		q.waiting = nil
		q.mu.Unlock()
		_, _ = q.out.Write(lines) // there is nowhere to tell of it
		q.mu.Lock()
	}
	close(q.written)
	q.written = nil
}

// Dropped counts the lines that were lost. A nil queue has lost none.
func (q *LogQueue) Dropped() uint64 {
	if q == nil {
		return 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.dropped
}

// Flush waits a moment for what is queued to be written.
func (q *LogQueue) Flush() {
	q.mu.Lock()
	written := q.written
	q.mu.Unlock()
	if written != nil {
		select {
		case <-written:
		case <-time.After(logFlushTime):
		}
	}
}
