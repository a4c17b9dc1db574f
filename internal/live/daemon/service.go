package daemon

import (
	"fmt"
	"net"
	"os"
	"time"
)

// This is how a service manager follows the gateway from process to process.

// A serviceManager is systemd, if that has started the process. Its socket is opened once, so
// that a process which is out of descriptors can still feed the watchdog. A nil one does nothing.
type serviceManager struct {
	socket  *net.UnixConn
	address *net.UnixAddr
}

func findServiceManager() *serviceManager {
	name := os.Getenv("NOTIFY_SOCKET")
	if name == "" {
		return nil
	}
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Net: "unixgram"})
	if err != nil {
		return nil // The start then times out, and systemd says so.
	}
	return &serviceManager{socket, &net.UnixAddr{Net: "unixgram", Name: name}}
}

func (m *serviceManager) notify(state string) {
	if m != nil {
		_ = m.socket.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		_, _ = m.socket.WriteToUnix([]byte(state), m.address) // If it is lost, systemd's timeout says so.
	}
}

func (m *serviceManager) close() {
	if m != nil {
		m.socket.Close()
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
