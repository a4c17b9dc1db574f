package intercept

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func createLease(ipv6 bool) error {
	name, _ := leaseSet(ipv6)
	options := netlink.IpsetCreateOptions{Replace: true, Timeout: new(uint32(LeaseTime.Seconds())), Family: unix.AF_INET}
	if ipv6 {
		options.Family = unix.AF_INET6
	}
	if err := netlink.IpsetCreate(name, "hash:net", options); err != nil {
		return fmt.Errorf("creating the ipset %s: %w", name, err)
	}
	return nil
}

func hasLease(ipv6 bool) bool {
	name, _ := leaseSet(ipv6)
	_, err := netlink.IpsetList(name)
	return err == nil
}

func destroyLease(ipv6 bool) error {
	if !hasLease(ipv6) {
		return nil
	}
	// The nft back end lets go of a set a moment after its rule is deleted.
	name, _ := leaseSet(ipv6)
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

// Renew keeps new connections coming for another [LeaseTime]. It never waits for
// the firewall, and does nothing where [Interceptor.FailsOpen] is false.
func (in *Interceptor) Renew() error {
	return in.eachLease(func(name string, halves [2]netip.Prefix) (err error) {
		for _, half := range halves {
			err = errors.Join(err, netlink.IpsetAdd(name, &netlink.IPSetEntry{IP: half.Addr().AsSlice(), CIDR: 1, Replace: true}))
		}
		return err
	})
}

// Release ends the lease at once. The next Renew takes it up again.
func (in *Interceptor) Release() error {
	return in.eachLease(func(name string, _ [2]netip.Prefix) error { return netlink.IpsetFlush(name) })
}

func (in *Interceptor) eachLease(do func(name string, halves [2]netip.Prefix) error) (err error) {
	for ipv6 := range in.firewalls {
		if in.FailsOpen() {
			err = errors.Join(err, do(leaseSet(ipv6)))
		}
	}
	return oneLine(err)
}

// FailsOpen reports whether the installed rules depend on the lease.
func (in *Interceptor) FailsOpen() bool { return in.config.Lease && in.config.Method != None }
