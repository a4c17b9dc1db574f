package proxy

import (
	"syscall"
	"time"
)

// Limits bound what connections may hold. All must be positive.
type Limits struct {
	// Connections is how many are carried at once, and PerSource how many of those
	// may come from one address. More are reset.
	Connections, PerSource int
	Dial                   time.Duration
	// Handshake is how long a connection may stay undecided. It is then tunneled.
	Handshake time.Duration
	// HalfClose is how long a connection may be idle once one direction has ended.
	HalfClose time.Duration
	// InflateRate is how many bytes a second one direction may inflate to, beyond
	// 32 times what it sends. A faster one is slowed.
	InflateRate int
}

// DefaultLimits returns limits well above what servents need.
func DefaultLimits() Limits {
	return Limits{
		Connections: 16_384, PerSource: 4096, InflateRate: 4 << 20,
		Dial: 10 * time.Second, Handshake: 15 * time.Second, HalfClose: 30 * time.Second,
	}
}

// spareDescriptors are kept for the listeners, the service manager and the admin's clients.
const spareDescriptors = 32

// DescriptorLimit returns how many descriptors the process may have open.
func DescriptorLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return int(min(limit.Cur, 1<<30))
}

// DescriptorsFor returns the limit that some connections need, each of which has two sockets.
func (c Config) DescriptorsFor(connections int) int {
	return spareDescriptors + c.ReservedDescriptors + 2*connections
}

// ConnectionsAllowed returns how many connections the descriptor limit has room for. A small share
// of the room is kept for pipes, since a download costs several times more CPU without one.
func (c Config) ConnectionsAllowed() int {
	const pipeShare = 32
	room := max(DescriptorLimit()-c.DescriptorsFor(0), 0)
	return (room - room/pipeShare) / 2
}

// SetLimits changes the limits. Running connections are kept, however many.
func (s *Server) SetLimits(l Limits) {
	l.Connections = min(l.Connections, max(s.ConnectionsAllowed(), 1))
	// A pipe has two descriptors. As many again are left for the pipes that Go keeps for reuse.
	s.pipesAllowed.Store(int64(DescriptorLimit()-s.DescriptorsFor(l.Connections)) / 4)
	s.limits.Store(&l)
}

// Limit returns how many connections are carried at most.
func (s *Server) Limit() int { return s.limits.Load().Connections }

// HasRoom reports whether a new connection would be taken.
func (s *Server) HasRoom() bool {
	starved := time.Since(time.Unix(0, s.starvedAt.Load())) < time.Second
	return !starved && s.Active() < s.Limit()
}

// reservePipe reports whether a tunnel may have a pipe to splice through. Pipes get only the
// descriptors that a full complement of connections would leave over.
func (s *Server) reservePipe() bool {
	pipes := s.pipes.Add(1)
	if pipes > s.pipesAllowed.Load() {
		s.releasePipe()
		return false
	}
	return true
}

func (s *Server) releasePipe() { s.pipes.Add(-1) }

const (
	// usualInflation is more than real links reach, which is about 3.
	usualInflation = 32
	// inflationBurst is the seconds of allowance that a link can save up. A QRP
	// table is megabytes of zeros.
	inflationBurst = 8
)

// inflation is a token bucket for the bytes that a deflate bomb would make.
type inflation struct {
	read, inflated int // since the last check
	debt           float64
	checked        time.Time
}

func (i *inflation) exceeds(rate int) bool {
	i.debt = max(i.debt+float64(i.inflated-usualInflation*i.read), 0)
	i.read, i.inflated = 0, 0
	if i.debt < inflationBurst*float64(rate) {
		return false
	}
	now := time.Now()
	if !i.checked.IsZero() {
		i.debt -= min(now.Sub(i.checked).Seconds(), inflationBurst) * float64(rate)
	}
	i.checked = now
	return i.debt >= inflationBurst*float64(rate)
}
