package daemon

import (
	"fmt"
	"net"
	"os"
	"time"
)

// This is how a service manager follows the gateway from process to process.

// notifySystemd tells the service manager, if there is one.
func notifySystemd(state string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	if conn, err := net.Dial("unixgram", socket); err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(100 * time.Millisecond))
		_, _ = conn.Write([]byte(state)) // if it is lost, systemd's timeout says so
	}
}

// writePID replaces the file in one step, so that it is never found empty.
func writePID(path string) error {
	if path == "" {
		return nil
	}
	fresh := path + ".new"
	_ = os.Remove(fresh) // so that no link there is followed
	file, err := os.OpenFile(fresh, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err == nil {
		defer file.Close()
		_, err = fmt.Fprintln(file, os.Getpid())
	}
	if err == nil {
		err = os.Rename(fresh, path)
	}
	if err != nil {
		_ = os.Remove(fresh)
		return fmt.Errorf("--pid-file: %w", err)
	}
	return nil
}

func removePID(path string) {
	if text, _ := os.ReadFile(path); string(text) == fmt.Sprintln(os.Getpid()) {
		_ = os.Remove(path) // it names no running process, which readers must expect anyway
	}
}
