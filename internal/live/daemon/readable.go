package daemon

import (
	"fmt"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/gwproxy/gwproxy/intercept"
)

// What the packaged unit runs as, reads and cannot see.
const (
	serviceUser   = "gwproxy"
	serviceFolder = "/etc/gwproxy/"
)

var hiddenFromService = []string{"/home/", "/root/", "/tmp/", "/var/tmp/", "/run/user/"}

// serviceFindings names the files that a check under sudo can read, but the service could not.
// That is an error in the service's own configuration. Any other may be meant for root.
func serviceFindings(configFile string, others []string) (found []intercept.Finding) {
	if configFile == "" && len(others) == 0 {
		return nil
	}
	path, _ := filepath.Abs(configFile) // if unknown, it is not the service's
	severity := intercept.Warning
	if configFile != "" && strings.HasPrefix(path, serviceFolder) {
		severity, others = intercept.Fatal, append(others, path)
	}
	uid, groups := serviceIdentity()
	denied := deniedTo(uid, groups, others)
	for _, file := range others {
		hidden := slices.ContainsFunc(hiddenFromService, func(folder string) bool { return strings.HasPrefix(file, folder) })
		if hidden && severity == intercept.Fatal {
			found = append(found, intercept.Finding{Severity: severity, Problem: "the service cannot see " + file, Remedy: "move it to " + serviceFolder})
		} else if slices.Contains(denied, file) {
			found = append(found, intercept.Finding{
				Severity: severity, Problem: fmt.Sprintf("the service runs as %s, who cannot read %s", serviceUser, file),
				Remedy: fmt.Sprintf("chgrp %s %s && chmod g+r %[2]s, and let that group into its folder", serviceUser, file),
			})
		}
	}
	return found
}

// serviceIdentity is a stranger's until the package has made its user.
func serviceIdentity() (uid int, groups []int) {
	const nobody = 65534
	u, err := user.Lookup(serviceUser)
	if err != nil {
		return nobody, []int{nobody}
	}
	others, _ := u.GroupIds() // its own will do
	for _, id := range append([]string{u.Gid}, others...) {
		gid, _ := strconv.Atoi(id)
		groups = append(groups, gid)
	}
	uid, _ = strconv.Atoi(u.Uid)
	return uid, groups
}
