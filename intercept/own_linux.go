package intercept

import (
	"fmt"
	"net"
	"net/netip"
)

// ownAddressFindings names the inside networks that hold nothing but this host.
func ownAddressFindings(c Config) (found []Finding) {
	addrs, _ := net.InterfaceAddrs() // then none are known
	for _, addr := range addrs {
		own, err := netip.ParsePrefix(addr.String())
		for _, inside := range c.Inside {
			if err != nil || !inside.IsSingleIP() || inside.Addr() != own.Addr() {
				continue
			}
			remedy := "name the servents' network"
			if !own.IsSingleIP() {
				remedy += fmt.Sprint(", as in --inside ", own.Masked())
			}
			found = append(found, Finding{Warning, fmt.Sprintf("--inside %v is this gateway's own address, whose connections are never taken", own.Addr()), remedy})
		}
	}
	return found
}
