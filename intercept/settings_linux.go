package intercept

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// CheckSettings is the part of [Check] that only reads kernel settings.
func CheckSettings(c Config) (found []Finding) {
	found = ownAddressFindings(c)
	for _, p := range plans(c, netip.AddrPort{}) {
		found = append(found, forwardingFindings(p)...)
		if c.Method == Inline {
			continue
		}
		if c.Method != Redirect {
			found = append(found, bridgeFindings(p)...)
		}
		if c.Method != Redirect && !p.ipv6 {
			for _, f := range validMarkFindings() {
				f.Severity = tproxySeverity(c.Method)
				found = append(found, f)
			}
			for _, name := range interfacesWith("rp_filter", 1) {
				found = append(found, setTo(Warning, name, 2, "replies to the proxy are dropped if the routes are asymmetric"))
			}
		}
	}
	if c.Method == Inline {
		return found
	}
	if c.Method == Redirect {
		if liberal := "netfilter/nf_conntrack_tcp_be_liberal"; sysctl(liberal) == 0 {
			found = append(found, setTo(Warning, liberal, 1, "a packet outside the window skips REDIRECT and resets its connection"))
		}
		if c.Hijack == In || c.Hijack == BothWays {
			found = append(found, Finding{Warning, "with REDIRECT, inside servents see every outside one at the gateway's address, and may ban it", "use --intercept tproxy"})
		}
	}
	const keepAlive = 15 // seconds, as Go sets on every connection
	if timeout := "netfilter/nf_conntrack_tcp_timeout_established"; sysctl(timeout) > 0 && sysctl(timeout) <= 2*keepAlive {
		found = append(found, setTo(Warning, timeout, 600, "NAT may forget an idle link between two keep-alives"))
	}
	return found
}

func forwardingFindings(p plan) []Finding {
	if forwarding := p.pick("ipv4/ip_forward", "ipv6/conf/all/forwarding"); sysctl(forwarding) == 0 {
		return []Finding{setTo(Fatal, forwarding, 1, "this host routes nothing")}
	}
	return nil
}

// checkForwarding returns the fault if the host routes none of the inside networks' IP versions.
func checkForwarding(c Config) (err error) {
	for _, p := range plans(c, netip.AddrPort{}) {
		found := forwardingFindings(p)
		if len(found) == 0 {
			return nil
		}
		err = fault.New(found[0].Problem, found[0].Remedy)
	}
	return err
}

func bridgeFindings(p plan) []Finding {
	if bridged := "bridge/bridge-nf-call-" + HostBackend.program(p.ipv6); sysctl(bridged) == 1 && hasBridge() {
		return []Finding{setTo(Warning, bridged, 0, "TPROXY loses packets that arrive on a bridge")}
	}
	return nil
}

// With src_valid_mark, the kernel checks a marked packet's source against our
// route too, finds it local, and drops the packet.
func validMarkFindings() (found []Finding) {
	for _, name := range interfacesWith("src_valid_mark", 1) {
		f := setTo(Fatal, name, 0, "the kernel drops TPROXY's marked packets")
		f.Remedy += ", or use --intercept redirect"
		found = append(found, f)
	}
	return found
}

func setTo(severity Severity, path string, want int, harm string) Finding {
	name := "net." + strings.NewReplacer("/", ".", ".", "/").Replace(path)
	return Finding{severity, fmt.Sprintf("%s is %d, so %s", name, sysctl(path), harm), fmt.Sprintf("sysctl -w %s=%d", name, want)}
}

// sysctl returns a setting under net, or -1 if this kernel has none such.
func sysctl(path string) int {
	text, _ := os.ReadFile("/proc/sys/net/" + path)
	n, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return -1
	}
	return n
}

// interfacesWith lists where an IPv4 setting has a value, "all" included.
func interfacesWith(setting string, value int) (paths []string) {
	files, _ := filepath.Glob("/proc/sys/net/ipv4/conf/*/" + setting)
	for _, file := range files {
		path, face := strings.TrimPrefix(file, "/proc/sys/net/"), filepath.Base(filepath.Dir(file))
		if face != "default" && face != "lo" && sysctl(path) == value {
			paths = append(paths, path)
		}
	}
	return paths
}

func hasBridge() bool {
	links, _ := netlink.LinkList()
	return slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Type() == "bridge" })
}
