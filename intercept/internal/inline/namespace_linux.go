package inline

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A namespace is a private network namespace with a thread that stays in it, so that
// sockets can be made there after the privilege to enter it has been given up.
type namespace struct {
	thread
	handle  netns.NsHandle
	netlink *netlink.Handle
}

func newNamespace() (*namespace, error) {
	ns := &namespace{thread: newThread(), handle: netns.None()}
	err := ns.do(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if ns.handle, err = currentNamespace(); err != nil {
			return err
		}
		// Without these, links on ports below 1024 cross untaken, and a path that drops
		// large packets in silence stalls a link whose own ends would have coped.
		_ = os.WriteFile("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("0"), 0)
		_ = os.WriteFile("/proc/sys/net/ipv4/tcp_mtu_probing", []byte("1"), 0)
		ns.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		ns.close()
		return nil, explain("making a network namespace", err, "use a kernel with CONFIG_NET_NS, and raise user.max_net_namespaces")
	}
	return ns, nil
}

func (ns *namespace) close() {
	ns.stop()
	if ns.netlink != nil {
		ns.netlink.Close()
	}
	ns.handle.Close()
}

// CableName is the router's end of the veth pair that leads to a slot's namespace.
func CableName(s slot.Slot) string { return fmt.Sprint("gwproxy", s) }

// IsCable reports whether that is some slot's.
func IsCable(name string) bool {
	_, is := slotNamed(name)
	return is
}

// slotNamed returns the slot whose cable and programs have a name.
func slotNamed(name string) (s slot.Slot, ok bool) {
	digit, ok := strings.CutPrefix(name, "gwproxy")
	if !ok || len(digit) != 1 || digit[0] < '0' || digit[0] >= '0'+slot.Count {
		return 0, false
	}
	return slot.Slot(digit[0] - '0'), true
}

// Both ends have this address, so every frame is for its receiver, with no ARP.
var cableMAC = net.HardwareAddr{2, 'g', 'w', 'p', 0, 0}

// wire joins the namespace to the router's, and returns both ends' indexes. The router's end
// gets the name and the alias.
func (ns *namespace) wire(router *netlink.Handle, name, alias string, ipv6 bool) (near, far int, err error) {
	const anySize = 65535 // each socket keeps to the sizes that its link's ends agreed
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr, attrs.MTU = name, cableMAC, anySize
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = "cable", cableMAC, netlink.NsFd(ns.handle)
	if err := router.LinkAdd(veth); err != nil {
		return 0, 0, err
	}
	peer, err := ns.netlink.LinkByName(veth.PeerName)
	if err != nil {
		return 0, 0, err
	}
	err = cmp.Or(router.LinkSetAlias(veth, alias), raise(router, veth), raise(ns.netlink, peer), ns.netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopback}}))
	if err == nil {
		err = ns.route(peer, net.ParseIP("169.254.0.1").To4())
	}
	if err == nil && ipv6 {
		err = ns.route(peer, net.ParseIP("fe80::1"))
	}
	return veth.Index, peer.Attrs().Index, err
}

func raise(h *netlink.Handle, l netlink.Link) error {
	_ = h.LinkSetIP6AddrGenMode(l, nl.IN6_ADDR_GEN_MODE_NONE) // fails without IPv6, which is as quiet
	return cmp.Or(h.LinkSetARPOff(l), h.LinkSetUp(l))
}

const loopback = 1

// route makes every address local for what arrives, and remote for what is sent. The
// gateway does not exist: it spares the kernel a neighbor entry for each peer.
func (ns *namespace) route(cable netlink.Link, gateway net.IP) error {
	h, family := ns.netlink, nl.GetIPFamily(gateway)
	everywhere := &net.IPNet{IP: make(net.IP, len(gateway)), Mask: net.CIDRMask(0, 8*len(gateway))}
	rule := func(priority, table int, from string) *netlink.Rule {
		r := netlink.NewRule()
		r.Family, r.Priority, r.Table, r.IifName = family, priority, table, from
		return r
	}
	// It must be the table named local, or the kernel sends no reset for a closed link.
	local := &netlink.Route{Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST, LinkIndex: loopback, Dst: everywhere}
	_ = h.RouteDel(local) // there after an earlier cable, and it would make the gateway invalid
	_ = h.RuleDel(rule(0, unix.RT_TABLE_LOCAL, ""))
	for _, err := range []error{
		h.RuleAdd(rule(1, unix.RT_TABLE_MAIN, "lo")),
		h.RuleAdd(rule(2, unix.RT_TABLE_LOCAL, "")),
		h.RouteAdd(&netlink.Route{LinkIndex: cable.Attrs().Index, Dst: everywhere, Gw: gateway, Flags: int(netlink.FLAG_ONLINK)}),
		h.RouteAdd(local),
	} {
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("routing the namespace: %w", err)
		}
	}
	return nil
}

// limitMTU keeps the sockets' packets to one host within mtu bytes. Zero lifts the limit.
func (ns *namespace) limitMTU(cable int, host netip.Addr, mtu int) error {
	dst := &net.IPNet{IP: host.AsSlice(), Mask: net.CIDRMask(host.BitLen(), host.BitLen())}
	if mtu == 0 {
		return ns.netlink.RouteDel(&netlink.Route{LinkIndex: cable, Dst: dst})
	}
	return ns.netlink.RouteReplace(&netlink.Route{LinkIndex: cable, Dst: dst, MTU: mtu})
}
