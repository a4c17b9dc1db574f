package capture

import (
	"errors"
	"os"
	"time"
)

// lastWords is how long a pipe is still read after a stop. Ctrl-C also reaches the program
// that writes to it, which then empties its buffer.
const lastWords = 300 * time.Millisecond

var errStopped = errors.New("stopped")

// A pipe reads in a goroutine of its own, so that its reader can pause and stop while it waits.
type pipe struct {
	source *Source
	chunks chan chunk
	closed chan struct{}
	chunk  // being handed out
	waited time.Duration
	stop   <-chan struct{}
	over   <-chan time.Time
}

type chunk struct {
	data []byte
	err  error
}

func newPipe(s *Source, name string) *pipe {
	p := &pipe{source: s, chunks: make(chan chunk), closed: make(chan struct{}), stop: s.Stop}
	go p.fill(name)
	return p
}

func (p *pipe) fill(name string) {
	in := p.source.Stdin
	var c chunk
	if name != Stdin {
		var file *os.File
		if file, c.err = os.Open(name); c.err == nil { // which waits for a writer
			defer file.Close()
			in = file
		}
	}
	// One buffer is filled while the other is handed out.
	buffers := [2][]byte{make([]byte, bufferSize), make([]byte, bufferSize)}
	for turn := 0; ; turn ^= 1 {
		if c.err == nil {
			var n int
			n, c.err = in.Read(buffers[turn])
			c.data = buffers[turn][:n]
		}
		select {
		case p.chunks <- c:
		case <-p.closed:
			return
		}
		if c.err != nil {
			return
		}
	}
}

func (p *pipe) close() { close(p.closed) }

// ready waits a moment, and reports whether a Read would return at once.
func (p *pipe) ready() bool {
	if len(p.data) > 0 || p.err != nil {
		return true
	}
	select {
	case p.chunk = <-p.chunks:
	case <-p.stop:
		p.stop, p.over = nil, time.After(lastWords)
	case <-p.over:
		p.err = errStopped
	case <-time.After(pauseEvery):
		p.source.pause(time.Time{})
	}
	return len(p.data) > 0 || p.err != nil
}

func (p *pipe) Read(b []byte) (int, error) {
	began := time.Now()
	for !p.ready() {
		continue
	}
	// A file that is piped in keeps nobody waiting, and is sorted as if it had been named.
	if p.waited += time.Since(began); p.waited >= pauseEvery/2 {
		p.waited = 0
		p.source.pause(time.Time{})
	}
	n := copy(b, p.data)
	if p.data = p.data[n:]; len(p.data) > 0 {
		return n, nil
	}
	return n, p.err
}
