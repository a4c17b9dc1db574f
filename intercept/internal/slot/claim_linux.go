package slot

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// A claim is a listening abstract socket. It belongs to the network namespace, as rules and
// filters do, and goes when its process does. Any user can bind any such name, so a socket counts
// only if its holder may administer the network. If a stranger has the name, a gateway adds a
// random suffix to it.

// A Claim is something that a process holds for its slot.
type Claim string

// The claims.
const (
	Place Claim = "slot"  // the slot itself
	Route Claim = "route" // a share in the one route that TPROXY needs
)

// leadName is held by the one process that takes new connections.
const leadName = "@gwproxy-rules"

// ErrHeld is returned for a claim that another gateway has.
var ErrHeld = errors.New("another gwproxy has it")

func (c Claim) name(s Slot) string { return fmt.Sprintf("@gwproxy-%s-%d", c, s) }

// Hold fails if another process has the claim.
func (c Claim) Hold(s Slot) (io.Closer, error) { return hold(c.name(s)) }

// Held returns the slots for which some process has the claim.
func (c Claim) Held() (held Set) {
	sockets := listSockets()
	for s := range Slot(Count) {
		held[s] = sockets.holders(c.name(s)) > 0
	}
	return held
}

// Take holds the first free slot.
func Take() (Slot, io.Closer, error) {
	for s := range Slot(Count) {
		held, err := Place.Hold(s)
		if !errors.Is(err, ErrHeld) {
			return s, held, err
		}
	}
	return 0, nil, fmt.Errorf("%d gwproxy processes are intercepting on this host already: stop one", Count)
}

// HoldLead makes this the process that takes new connections.
func HoldLead() (io.Closer, error) { return hold(leadName) }

// LeadIsHeld reports whether some process takes new connections.
func LeadIsHeld() bool { return listSockets().holders(leadName) > 0 }

func hold(name string) (io.Closer, error) {
	if listSockets().holders(name) > 0 {
		return nil, ErrHeld
	}
	listener, err := net.Listen("unix", name)
	if errors.Is(err, unix.EADDRINUSE) {
		listener, err = net.Listen("unix", name+"."+rand.Text())
	}
	if err != nil {
		return nil, err
	}
	go dismissCallers(listener)
	// Two gateways that start at once may each have taken the other for a stranger.
	if listSockets().holders(name) > 1 {
		listener.Close()
		return nil, ErrHeld
	}
	return listener, nil
}

// dismissCallers keeps the listener's queue empty for those who ask the kernel who holds it.
func dismissCallers(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		conn.Close()
	}
}

// sockets are the listening abstract sockets whose names begin as ours do: each inode by its name.
type sockets map[string]string

func listSockets() sockets {
	const flagsField, inodeField, nameField, listening = 3, 6, 7, "00010000"
	table, _ := os.ReadFile("/proc/thread-self/net/unix") // Without it, no claim is seen.
	found := sockets{}
	for line := range strings.Lines(string(table)) {
		if !strings.Contains(line, " @gwproxy-") {
			continue
		}
		fields := strings.Fields(line)
		if len(fields) == nameField+1 && fields[flagsField] == listening {
			found[fields[nameField]] = fields[inodeField]
		}
	}
	return found
}

// holders counts the gateways that have a name, with or without a suffix.
func (all sockets) holders(name string) (count int) {
	for bound, inode := range all {
		base, _, _ := strings.Cut(bound, ".")
		if base == name && isGateways(bound, inode) {
			count++
		}
	}
	return count
}

// gatewaySockets remembers the inodes of the sockets that were found to be gateways'. Earlier
// releases never accept on theirs, so each question takes up a place in the queue for good.
var gatewaySockets struct {
	sync.Mutex
	inodes map[string]bool
}

const inodesKept = 256

func isGateways(name, inode string) bool {
	gatewaySockets.Lock()
	defer gatewaySockets.Unlock()
	if gatewaySockets.inodes[inode] {
		return true
	}
	holder, err := holderOf(name)
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
		return true // It is safer to leave a stranger's slot alone than to clear a gateway's.
	}
	if err != nil || !administersNetwork(holder) {
		return false
	}
	if gatewaySockets.inodes == nil || len(gatewaySockets.inodes) >= inodesKept {
		gatewaySockets.inodes = map[string]bool{}
	}
	gatewaySockets.inodes[inode] = true
	return true
}

func holderOf(name string) (*unix.Ucred, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: name}); err != nil {
		return nil, err
	}
	return unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
}

// administersNetwork reports whether a process has CAP_NET_ADMIN in our user namespace. Where
// /proc hides the process, only root and our own user are trusted.
func administersNetwork(who *unix.Ucred) bool {
	if who.Uid == 0 {
		return true
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", who.Pid))
	if err != nil {
		return int(who.Uid) == os.Geteuid()
	}
	// Any user can have every capability in a user namespace of their own.
	theirMap, _ := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", who.Pid))
	ourMap, _ := os.ReadFile("/proc/self/uid_map")
	_, rest, _ := strings.Cut(string(status), "\nCapEff:\t")
	digits, _, _ := strings.Cut(rest, "\n")
	capabilities, _ := strconv.ParseUint(digits, 16, 64) // If they cannot be read, there are none.
	return string(theirMap) == string(ourMap) && capabilities&(1<<unix.CAP_NET_ADMIN) != 0
}
