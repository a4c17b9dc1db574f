package proxy

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

const (
	// replyQueue is how much may wait for an asker before its queries go to the
	// neighbor instead. The queue can pass it by one batch and one answer.
	replyQueue = 64 << 10
	// replyWait is how long a burst of queries waits for room in that queue.
	replyWait = 100 * time.Millisecond
	// postQueue is how far other links may fill it. They cannot wait, so they get more room.
	postQueue = 256 << 10
)

// An outlet writes to one end of a link: the other end's frames, and between
// them the cache's replies. Replies are queued, so that an end that does not
// read never stops its own frames from flowing.
type outlet struct {
	link     *connection
	conn     *net.TCPConn
	delivery *delivery
	wan      *wan         // nil towards the inside
	served   atomic.Int64 // bytes of hits that are yet to be counted there

	writing  sync.Mutex // held across a write, and guards the next four
	socket   *socket
	deflater *gnutella.Deflater // nil on a plain stream
	midFrame bool               // or still in the handshake
	err      error

	mu       sync.Mutex // never held across a write
	replies  buffer
	draining bool
	sealed   bool
	taken    chan struct{} // signals that the queue has emptied
}

func newOutlet(c *connection, to gnutella.End, deflate bool) *outlet {
	o := &outlet{
		link: c, conn: c.legs[to], delivery: &c.deliveries[to], socket: newSocket(c.legs[to]),
		midFrame: true, taken: make(chan struct{}, 1),
	}
	if c.side(to) == engine.Outside {
		o.wan = &c.server.wan
	}
	if deflate {
		// Compression is worth its memory and time only on the WAN.
		o.deflater = &gnutella.Deflater{Store: c.side(to) == engine.Inside}
	}
	return o
}

// send writes the other end's bytes. midFrame says that they stop inside a frame.
func (o *outlet) send(p []byte, midFrame bool) error {
	o.writing.Lock()
	defer o.writing.Unlock()
	held := o.midFrame
	o.writeReplies()
	o.write(p)
	if o.midFrame = midFrame; held {
		o.writeReplies()
	}
	return o.err
}

// reply queues whole frames, and reports whether there is room for more.
func (o *outlet) reply(frames []byte) (room bool) {
	if len(frames) == 0 || o.replyAtOnce(frames) {
		return true
	}
	o.mu.Lock()
	if !o.sealed {
		o.replies.append(frames)
		if !o.draining {
			o.draining = true
			o.link.helpers.Go(o.drain)
		}
	}
	o.mu.Unlock()
	if !o.full() {
		return true
	}
	timeout := time.After(replyWait)
	for o.full() {
		select {
		case <-o.taken:
		case <-timeout:
			return false
		}
	}
	return true
}

// post queues a frame from any goroutine, without waiting, and reports whether there was room.
func (o *outlet) post(f gnutella.Frame) (taken bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sealed || o.replies.len() >= postQueue {
		return false
	}
	if o.replies.append(f); !o.draining {
		o.draining = true
		go o.drain() // not among the link's helpers, who may all have ended
	}
	return true
}

// replyAtOnce saves the usual reply a goroutine and a wake-up.
func (o *outlet) replyAtOnce(frames []byte) (taken bool) {
	if !o.writing.TryLock() {
		return false
	}
	o.mu.Lock()
	free := !o.sealed && o.replies.len() == 0 && !o.midFrame && o.err == nil
	o.mu.Unlock()
	if !free {
		o.writing.Unlock()
		return false
	}
	var encoded buffer
	frames = o.encodeReplies(frames, &encoded)
	o.delivery.beginWrite()
	defer o.delivery.endWrite()
	if rest := frames[o.socket.offer(frames):]; len(rest) > 0 {
		rest = bytes.Clone(rest)
		o.link.helpers.Go(func() {
			defer o.writing.Unlock()
			_ = o.link.guard(func() error { o.put(rest); return nil })
		})
	} else {
		o.writing.Unlock()
	}
	encoded.release()
	return true
}

func (o *outlet) full() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.replies.len() >= replyQueue
}

// seal turns away further replies: nothing may follow a Bye.
func (o *outlet) seal() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sealed = true
}

// finish writes the last replies and, if the sender ended its deflate stream,
// ends ours.
func (o *outlet) finish(endStream bool) error {
	o.seal()
	o.writing.Lock()
	defer o.writing.Unlock()
	o.writeReplies()
	if endStream {
		o.put(o.count(o.deflater.AppendEnd(nil)))
	}
	return o.err
}

func (o *outlet) drain() {
	_ = o.link.guard(func() error {
		if o.wan == nil {
			o.link.inbound.Flush() // the hits that were posted
		}
		o.writing.Lock()
		defer o.writing.Unlock()
		o.mu.Lock()
		o.draining = false
		o.mu.Unlock()
		o.writeReplies()
		return nil // the pumps meet o.err, or the dead socket, for themselves
	})
}

func (o *outlet) writeReplies() {
	if o.midFrame {
		return
	}
	o.mu.Lock()
	replies := o.replies
	o.replies = buffer{}
	o.mu.Unlock()
	if replies.len() == 0 {
		return
	}
	select {
	case o.taken <- struct{}{}:
	default:
	}
	var encoded buffer
	o.put(o.encodeReplies(replies.bytes(), &encoded))
	encoded.release()
	replies.release()
}

func (o *outlet) write(p []byte) {
	var encoded buffer
	o.put(o.encode(p, &encoded))
	encoded.release()
}

func (o *outlet) encodeReplies(frames []byte, into *buffer) []byte {
	encoded := o.encode(frames, into)
	if o.wan != nil {
		o.countReplies(frames, len(encoded))
	}
	return encoded
}

func (o *outlet) encode(p []byte, into *buffer) []byte {
	if o.deflater == nil {
		return o.count(p)
	}
	into.set(o.deflater.Append(into.bytes(), p))
	return o.count(into.bytes())
}

// count returns its argument, which is about to be written.
func (o *outlet) count(p []byte) []byte {
	if o.wan != nil && o.err == nil && len(p) > 0 {
		o.wan.meter.Add(wire.Write(len(p)), wire.Count{})
		o.link.crossed(int64(len(p)))
	}
	return p
}

func (o *outlet) put(p []byte) {
	if o.err != nil || len(p) == 0 {
		return
	}
	o.delivery.beginWrite()
	defer o.delivery.endWrite()
	if p = p[o.socket.offer(p):]; len(p) > 0 {
		_, o.err = o.conn.Write(p)
	}
}
