package capture

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"time"

	// The original gopacket's needs cgo.
	"github.com/gopacket/gopacket/afpacket"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

const (
	ringBlock = 1 << 20 // holds the largest offloaded packet
	// A block is handed over at least this often, full or not, so the ring holds some seconds
	// of a quiet interface as well as its size of a busy one.
	blockWait = 50 * time.Millisecond
)

// Interface is an open network interface. Nothing is ever sent on it.
type Interface struct {
	Name   string
	index  int
	link   linkType
	socket *afpacket.TPacket
	down   atomic.Bool // as it was at the last look
}

// OpenInterface starts to capture, into a ring of about this many bytes.
func OpenInterface(name string, ring int, promiscuous bool) (*Interface, error) {
	found, err := netlink.LinkByName(name)
	if err != nil {
		var names []string
		all, _ := net.Interfaces() // only for the message
		for _, face := range all {
			names = append(names, face.Name)
		}
		return nil, fmt.Errorf("there is no interface %q: name the inside one or a mirror port, among %s", name, strings.Join(names, ", "))
	}
	if found.Attrs().Flags&net.FlagUp == 0 {
		return nil, fault.New(fmt.Sprintf("the interface %s is down", name), fmt.Sprintf("run 'ip link set %s up' first", name))
	}
	face, kind := &Interface{Name: name, index: found.Attrs().Index, link: linkEthernet}, afpacket.SocketRaw
	switch encapsulation := found.Attrs().EncapType; {
	case strings.HasPrefix(encapsulation, "ieee802.11"):
		return nil, fmt.Errorf("%s is in Wi-Fi monitor mode: watch the access point's or the router's own interface", name)
	case encapsulation != "ether" && encapsulation != "loopback":
		face.link, kind = linkRaw, afpacket.SocketDgram // the kernel takes off whatever header there is
	}
	face.socket, err = afpacket.NewTPacket(afpacket.OptInterface(name), kind, afpacket.TPacketVersion3,
		afpacket.OptBlockSize(ringBlock), afpacket.OptNumBlocks(max(ring/ringBlock, 2)),
		afpacket.OptBlockTimeout(blockWait), afpacket.OptPollTimeout(pauseEvery))
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("no permission to capture on %s: use sudo, or give gwproxy CAP_NET_RAW", name)
	}
	if err == nil && promiscuous {
		if err = face.socket.SetPromiscuous(true); err != nil {
			face.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("capturing on %s: %w", name, err)
	}
	return face, nil
}

// Close also ends promiscuous mode, as the process's end does.
func (i *Interface) Close() { i.socket.Close() }

// IsDown reports whether the interface has been set down, or has lost its carrier. It is safe to
// call while the interface is being read.
func (i *Interface) IsDown() bool { return i.down.Load() }

func (i *Interface) checkState() {
	if found, err := netlink.LinkByIndex(i.index); err == nil {
		i.down.Store(found.Attrs().RawFlags&unix.IFF_RUNNING == 0)
	}
}

func (i *Interface) isGone() bool {
	_, err := netlink.LinkByIndex(i.index)
	return errors.As(err, new(netlink.LinkNotFoundError))
}

func (s *Source) readInterface() error {
	face, began := s.Interface, time.Now()
	var stopAt, counted time.Time
	for {
		data, info, err := face.socket.ZeroCopyReadPacketData()
		// The kernel stamps by the wall clock, which can be set. So only a packet's age is taken
		// from that, and laid on a steady one.
		wall := time.Now()
		now := began.Add(wall.Sub(began)).Round(0).UTC()
		switch {
		case err == nil:
			const oldest = time.Minute
			if age := wall.Sub(info.Timestamp); age > 0 && age < oldest {
				now = now.Add(-age)
			}
			s.add(packet{time: now, link: face.link, data: data, length: info.Length})
		case errors.Is(err, afpacket.ErrPoll): // it is down or has been, and the socket stays bound
			if face.isGone() {
				s.tally.warn("the interface %s has gone; the results cover what came before", face.Name)
				s.countDrops()
				return nil
			}
			time.Sleep(blockWait)
		case !errors.Is(err, afpacket.ErrTimeout):
			return fmt.Errorf("capturing on %s: %w", face.Name, err)
		}
		if wall.Sub(counted) >= pauseEvery {
			counted = wall
			face.checkState()
			s.countDrops()
			if s.pause(now); stopAt.IsZero() && s.stopped() {
				stopAt = began.Add(time.Since(began) + 2*blockWait).Round(0)
			}
		}
		// What was in the ring at the stop is still read.
		if !stopAt.IsZero() && now.After(stopAt) {
			s.countDrops()
			if face.IsDown() {
				s.tally.warn("the interface %s is down; the results cover only the time that it was up", face.Name)
			}
			return nil
		}
	}
}

func (s *Source) countDrops() {
	if _, counts, err := s.Interface.socket.SocketStats(); err == nil {
		s.tally.dropped += uint64(uint32(counts.Drops()) - uint32(s.tally.dropped)) // its count wraps
	}
}
