package handover

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

const (
	launcherVariable  = "GWPROXY_LAUNCHER"
	successorVariable = "GWPROXY_SUCCESSOR"
)

// A Launcher is a process that keeps the privileges which a gateway gives up, since its
// successor needs them to start. It reads nothing from the network, and can only run the
// command line that it was given at first, and tell a BPF program's name.
type Launcher struct {
	channel
	process *exec.Cmd
	// ended gets one account for each process that it was asked for, and is closed with it.
	ended chan string
	// names gets the answers to NameOfProgram.
	names chan message
}

// NewLauncher starts one that runs this program again, as it then is on disk, with the same
// arguments. The program must begin with [ServeAsLauncher].
func NewLauncher() (*Launcher, error) {
	program, err := programPath()
	if err != nil {
		return nil, err
	}
	near, far, err := newChannel()
	if err != nil {
		return nil, err
	}
	defer far.Close()
	line, _ := json.Marshal(append([]string{program}, os.Args[1:]...)) // only strings
	l := &Launcher{channel: near, ended: make(chan string, 1), names: make(chan message, 1), process: &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{"gwproxy-launcher"}, Env: append(os.Environ(), launcherVariable+"="+string(line)),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{far},
	}}
	if err := l.process.Start(); err != nil {
		near.Close()
		return nil, err
	}
	go func() {
		defer close(l.ended)
		for m, err := l.receive(); err == nil; m, err = l.receive() {
			if m.Step == stepEnded {
				l.ended <- m.Why
				continue
			}
			select {
			case l.names <- m:
			default: // An earlier answer came too late, and is still there.
			}
		}
		_ = l.process.Wait() // it has nothing to tell
	}()
	return l, nil
}

// NameOfProgram returns the name of a BPF program, or "" if the launcher does not say in time.
func (l *Launcher) NameOfProgram(id uint32) string {
	if l.send(message{Step: stepName, Program: id}) != nil {
		return ""
	}
	timeout := time.After(time.Second)
	for {
		select {
		case m := <-l.names:
			if m.Program == id {
				return m.Name
			}
		case <-timeout:
			return ""
		}
	}
}

// programPath keeps a symbolic link, which may lead to the next release.
func programPath() (string, error) {
	running, err := os.Executable()
	if err != nil {
		return "", err
	}
	called, _ := exec.LookPath(os.Args[0])
	a, _ := os.Stat(called)
	if b, _ := os.Stat(running); os.SameFile(a, b) {
		return filepath.Abs(called)
	}
	return running, nil
}

// Close ends the launcher. What it has started goes on, as a child of the service manager.
func (l *Launcher) Close() {
	l.channel.Close()
	for patience, open := time.After(time.Second), true; open; {
		select {
		case _, open = <-l.ended:
		case <-patience:
			_ = l.process.Process.Kill()
		}
	}
}

// ServeAsLauncher returns false at once, unless this process was started as one.
// nameOfProgram answers [Launcher.NameOfProgram].
func ServeAsLauncher(nameOfProgram func(id uint32) string) (was bool) {
	text, was := os.LookupEnv(launcherVariable)
	if !was {
		return false
	}
	_ = os.Unsetenv(launcherVariable)
	_ = os.WriteFile("/proc/self/comm", []byte("gwproxy-launch"), 0) // for ps
	// These are meant for the gateway. Ignoring them would be inherited.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR2)

	var line []string
	gateway, err := openChannel(channelFD)
	if err != nil || json.Unmarshal([]byte(text), &line) != nil || len(line) == 0 {
		fmt.Fprintf(os.Stderr, "gwproxy: %s is for gwproxy's own use: unset it\n", launcherVariable)
		os.Exit(1)
	}
	var latest *os.Process
	for m, err := gateway.receive(); err == nil; m, err = gateway.receive() {
		switch {
		case m.Step == stepStart:
			latest = launch(line, m.files, func(why string) { _ = gateway.send(message{Step: stepEnded, Why: why}) })
		case m.Step == stepName:
			_ = gateway.send(message{Step: stepName, Program: m.Program, Name: nameOfProgram(m.Program)})
		case latest != nil:
			_ = latest.Kill()
		}
	}
	return true
}

func launch(line []string, files []*os.File, ended func(why string)) *os.Process {
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = append(os.Environ(), successorVariable+"=1"), os.Stdout, os.Stderr, files
	err := cmd.Start()
	for _, file := range files {
		file.Close()
	}
	if err != nil {
		ended(err.Error())
		return nil
	}
	go func() {
		_ = cmd.Wait() // its state says more
		ended(fmt.Sprintf("%s ended with %v", line[0], cmd.ProcessState))
	}()
	return cmd.Process
}
