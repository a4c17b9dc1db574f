package intercept

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var errNoLease = errors.New("the lease cannot be set up")

const leaseRemedy = "modprobe -a xt_recent xt_owner, and bring lo up"

// A lease sends the datagrams that [plan.lease] has rules for. The zero lease does nothing.
type lease struct {
	mu      sync.Mutex
	holders []*leaseHolder // one for each IP version
}

type leaseHolder struct {
	ipv6   bool
	socket *net.UDPConn
	entry  string    // the kernel's record of the lease
	since  time.Time // when that last changed
}

func (l *lease) open(plans []plan) error {
	for _, p := range plans {
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(p.pick("127.0.0.1", "::1"))})
		if err != nil {
			return err
		}
		l.holders = append(l.holders, &leaseHolder{ipv6: p.ipv6, socket: socket})
	}
	return l.renew()
}

func (h *leaseHolder) send(port int) error {
	to := *h.socket.LocalAddr().(*net.UDPAddr)
	to.Port = port
	if _, err := h.socket.WriteToUDP(nil, &to); !errors.Is(err, unix.EPERM) { // our own rule drops it
		return err
	}
	return nil
}

func (l *lease) renew() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, h := range l.holders {
		if err := h.send(renewPort); err != nil {
			return fmt.Errorf("renewing the lease: %w", err)
		}
		// Another rule's drop looks the same to the sender, so see that it arrived.
		if entry, _ := readLease(h.ipv6); entry != "" && entry != h.entry {
			h.entry, h.since = entry, time.Now()
		} else if entry == "" || time.Since(h.since) > LeaseTime {
			return fmt.Errorf("the lease is not being renewed: its rules are gone, or the firewall drops our UDP to port %d on lo", renewPort)
		}
	}
	return nil
}

func (l *lease) release() (err error) {
	for _, h := range l.holders {
		err = errors.Join(err, h.send(releasePort))
	}
	return err
}

func (l *lease) close() {
	for _, h := range l.holders {
		h.socket.Close()
	}
}

func readLease(ipv6 bool) (string, error) {
	entry, err := os.ReadFile("/proc/thread-self/net/xt_recent/" + leaseList(ipv6))
	return string(entry), err
}

// Earlier versions keep the lease in an ipset of the same name, and a crash leaves it.

func hasLeaseSet(ipv6 bool) bool {
	_, err := netlink.IpsetList(leaseList(ipv6))
	return err == nil
}

func destroyLeaseSet(ipv6 bool) error {
	if !hasLeaseSet(ipv6) {
		return nil
	}
	// The nft back end lets go of a set a moment after its rule is deleted.
	name := leaseList(ipv6)
	err := netlink.IpsetDestroy(name)
	for tries := 0; err != nil && tries < 50; tries++ {
		time.Sleep(20 * time.Millisecond)
		err = netlink.IpsetDestroy(name)
	}
	if err != nil {
		return fmt.Errorf("removing the ipset %s: %w", name, err)
	}
	return nil
}
