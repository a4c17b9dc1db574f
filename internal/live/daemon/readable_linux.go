package daemon

import (
	"errors"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// deniedTo asks the kernel which files a user could not open. Only root can ask.
func deniedTo(uid int, groups []int, paths []string) (denied []string) {
	if os.Geteuid() != 0 {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // and never unlocked, so the thread and its identity end here
		if errors.Join(unix.Setgroups(groups), unix.Setfsgid(groups[0]), unix.Setfsuid(uid)) != nil {
			return
		}
		for _, path := range paths {
			if isDenied(path) {
				denied = append(denied, path)
			}
		}
	}()
	<-done
	return denied
}
