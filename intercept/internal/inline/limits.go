package inline

import (
	"fmt"
	"net/netip"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// maxNetworks bounds the inside networks, and the exempt ones.
const maxNetworks = 2048

// CheckListSize refuses a list of networks that the programs' table could not hold.
func CheckListSize(networks []netip.Prefix) error {
	if len(networks) > maxNetworks {
		return fault.Config(fmt.Sprintf("%d networks are too many for one list", len(networks)), fmt.Sprintf("merge them into at most %d", maxNetworks))
	}
	return nil
}
