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

// spareDescriptors are kept for the listeners, the firewall's commands and the admin's clients.
const spareDescriptors = 32

// ConnectionsAllowed returns how many connections the descriptor limit has room for.
func ConnectionsAllowed() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		limit.Cur = 1024
	}
	return max((int(min(limit.Cur, 1<<30))-spareDescriptors)/2, 1)
}

// SetLimits changes the limits. Running connections are kept, however many.
func (s *Server) SetLimits(l Limits) {
	s.allowed.Store(int64(ConnectionsAllowed()))
	l.Connections = min(l.Connections, int(s.allowed.Load()))
	s.limits.Store(&l)
}

// Limit returns how many connections are carried at most.
func (s *Server) Limit() int { return s.limits.Load().Connections }

// HasRoom reports whether a new connection would be taken.
func (s *Server) HasRoom() bool {
	starved := time.Since(time.Unix(0, s.starvedAt.Load())) < time.Second
	return !starved && s.Active() < s.Limit()
}

// maySplice is false once descriptors are scarce: a spliced tunnel needs six, a
// copied one two.
func (s *Server) maySplice() bool { return int64(s.Active()) <= s.allowed.Load()/4 }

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
