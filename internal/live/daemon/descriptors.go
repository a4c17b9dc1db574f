package daemon

import (
	"fmt"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
)

// interceptionDescriptors are kept for the BPF programs and their tables, the netlink sockets and
// the firewall's commands.
const interceptionDescriptors = 48

const raiseDescriptorLimit = "raise it (ulimit -n, or LimitNOFILE)"

func (c *Config) reserveDescriptors() {
	if c.Upstream == "" {
		c.ReservedDescriptors = interceptionDescriptors
	}
}

// checkDescriptorLimit refuses a limit that has no room for even one connection.
func (c Config) checkDescriptorLimit() error {
	if c.ConnectionsAllowed() > 0 {
		return nil
	}
	cause := fmt.Sprintf("the descriptor limit is %d, and a gateway needs at least %d", proxy.DescriptorLimit(), c.DescriptorsFor(1))
	return fault.New(cause, raiseDescriptorLimit)
}

func descriptorFindings(c Config) []intercept.Finding {
	allowed := c.ConnectionsAllowed()
	if allowed >= c.Limits.Connections {
		return nil
	}
	return []intercept.Finding{{
		Severity: intercept.Warning,
		Problem:  fmt.Sprintf("the descriptor limit has room for %d connections, not %d", allowed, c.Limits.Connections),
		Remedy:   raiseDescriptorLimit + ", or lower --max-connections",
	}}
}
