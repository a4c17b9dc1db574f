// Package handover passes a running gateway's work to a new process.
//
//	old                              new
//	has its launcher start one  ──▶
//	gives it the listeners      ──▶  copies the cache, installs beside the old
//	                            ◀──  ready
//	takes no more connections
//	go                          ──▶  takes them
//	                            ◀──  serving
//
// Until the last step, the old process can go on as if nothing had happened.
//
// The two are different releases, so messages may gain fields but never change them.
package handover

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

type step string

const (
	stepStart   step = "start"
	stepKill    step = "kill"
	stepEnded   step = "ended"
	stepName    step = "name" // between a gateway and its own launcher only
	stepGive    step = "give"
	stepReady   step = "ready"
	stepGo      step = "go"
	stepServing step = "serving"
	stepFailed  step = "failed"
)

type message struct {
	Step      step          `json:"step"`
	Why       string        `json:"why,omitempty"`
	PID       int           `json:"pid,omitempty"`
	Drain     time.Duration `json:"drain,omitempty"`
	Earlier   []int         `json:"earlier,omitempty"`
	Listeners []string      `json:"listeners,omitempty"` // one for each file
	Program   uint32        `json:"program,omitempty"`   // a BPF program's id
	Name      string        `json:"name,omitempty"`      // that program's name

	files []*os.File
}

const (
	maxMessage = 16 << 10
	maxWhy     = 2 << 10
	maxFiles   = 8
	// channelFD is where a started process finds its channel.
	channelFD = 3
)

// A channel carries messages, and open files with them.
type channel struct{ *net.UnixConn }

// newChannel returns one end, and the other as a file for another process.
func newChannel() (channel, *os.File, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_SEQPACKET, 0)
	if err != nil {
		return channel{}, nil, os.NewSyscallError("socketpair", err)
	}
	syscall.CloseOnExec(fds[0])
	syscall.CloseOnExec(fds[1])
	far := os.NewFile(uintptr(fds[1]), "channel")
	near, err := openChannel(fds[0])
	if err != nil {
		far.Close()
	}
	return near, far, err
}

func openChannel(fd int) (channel, error) {
	file := os.NewFile(uintptr(fd), "channel")
	defer file.Close()
	conn, err := net.FileConn(file)
	if unix, ok := conn.(*net.UnixConn); ok {
		return channel{unix}, nil
	}
	return channel{}, errors.Join(errors.New("there is no channel to the process that started this one"), err)
}

// send takes the files' descriptors raw, since Fd would make a shared listener blocking.
func (c channel) send(m message, files ...syscall.Conn) error {
	var fds []int
	for _, file := range files {
		raw, err := file.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) })
		}
		if err != nil {
			return err
		}
	}
	var rights []byte
	if len(fds) > 0 {
		rights = syscall.UnixRights(fds...)
	}
	m.Why = m.Why[:min(len(m.Why), maxWhy)]
	text, _ := json.Marshal(m) // a plain struct
	_, _, err := c.WriteMsgUnix(text, rights, nil)
	return err
}

func (c channel) receive() (m message, err error) {
	text, rights := make([]byte, maxMessage), make([]byte, syscall.CmsgSpace(4*maxFiles))
	n, rightsLen, _, _, err := c.ReadMsgUnix(text, rights)
	if err != nil {
		return m, err
	}
	if n == 0 {
		return m, io.EOF
	}
	controls, _ := syscall.ParseSocketControlMessage(rights[:rightsLen])
	for _, control := range controls {
		fds, _ := syscall.ParseUnixRights(&control)
		for _, fd := range fds {
			m.files = append(m.files, os.NewFile(uintptr(fd), "inherited"))
		}
	}
	err = json.Unmarshal(text[:n], &m)
	return m, err
}

// A refusal is the other process's own account of its failure.
type refusal struct{ error }

func (c channel) expect(want step) (message, error) {
	m, err := c.receive()
	switch {
	case err != nil || m.Step == want:
		return m, err
	case m.Step == stepFailed:
		return m, refusal{errors.New(m.Why)}
	}
	return m, refusal{errors.New("it hands over in another way than this release: restart instead")}
}
