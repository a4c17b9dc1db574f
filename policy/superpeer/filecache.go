package superpeer

import "container/heap"

// Replacement is how a file cache ranks its items. The lowest gives way.
type Replacement string

// The three strategies of the paper.
const (
	// Mixed starts a new item above all others, and adds one for each use. It
	// adapts as fast as LRU, and remembers as LFU does.
	Mixed Replacement = "mixed"
	LRU   Replacement = "lru"
	LFU   Replacement = "lfu"
)

// FileCache is a super-peer's set of files F.
type FileCache[F comparable] struct {
	size        int
	replacement Replacement
	items       map[F]*item[F]
	queue       queue[F]
	highest     int
	clock       int
}

type item[F any] struct {
	file            F
	priority, touch int // touch breaks ties, towards the older
	position        int
}

// NewFileCache returns a cache of at most size files.
func NewFileCache[F comparable](size int, r Replacement) *FileCache[F] {
	return &FileCache[F]{size: max(size, 1), replacement: r, items: map[F]*item[F]{}}
}

// Has reports whether a file is cached, without counting that as a use.
func (c *FileCache[F]) Has(file F) bool { return c.items[file] != nil }

// Use is the local search: it reports whether a file is cached, and raises it.
func (c *FileCache[F]) Use(file F) bool {
	it := c.items[file]
	if it == nil {
		return false
	}
	if c.replacement == LRU {
		it.priority = c.highest
	}
	c.raise(it)
	heap.Fix(&c.queue, it.position)
	return true
}

// Insert adds a file, or uses it if it is there. It returns what gave way.
func (c *FileCache[F]) Insert(file F) (evicted F, full bool) {
	if c.Use(file) {
		return evicted, false
	}
	if full = len(c.items) == c.size; full {
		evicted = c.queue[0].file
		c.Remove(evicted)
	}
	it := &item[F]{file: file, priority: c.highest}
	if c.replacement == LFU {
		it.priority = 0
	}
	c.raise(it)
	c.items[file] = it
	heap.Push(&c.queue, it)
	return evicted, full
}

// Remove forgets a file.
func (c *FileCache[F]) Remove(file F) {
	if it := c.items[file]; it != nil {
		delete(c.items, file)
		heap.Remove(&c.queue, it.position)
	}
}

func (c *FileCache[F]) raise(it *item[F]) {
	c.clock++
	it.priority, it.touch = it.priority+1, c.clock
	c.highest = max(c.highest, it.priority)
}

type queue[F any] []*item[F]

func (q queue[F]) Len() int { return len(q) }

func (q queue[F]) Less(i, j int) bool {
	return q[i].priority < q[j].priority || q[i].priority == q[j].priority && q[i].touch < q[j].touch
}

func (q queue[F]) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].position, q[j].position = i, j
}

func (q *queue[F]) Push(x any) {
	it := x.(*item[F])
	it.position, *q = len(*q), append(*q, it)
}

func (q *queue[F]) Pop() any {
	last := len(*q) - 1
	it := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return it
}
