package handover

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"
)

// Predecessor is the process that this one is to take over from.
type Predecessor struct {
	channel
	// Earlier are the processes that will still carry links, the predecessor first.
	Earlier   []int
	Listeners *Listeners
}

// Inherited returns nil, and no error, in a process that no gateway has started.
var Inherited = sync.OnceValues(func() (*Predecessor, error) {
	if os.Getenv(successorVariable) == "" {
		return nil, nil
	}
	_ = os.Unsetenv(successorVariable)
	c, err := openChannel(channelFD)
	if err != nil {
		return nil, err
	}
	m, err := c.expect(stepGive)
	if err == nil && (len(m.files) != len(m.Listeners) || len(m.Earlier) == 0) {
		err = errors.New("its message is not whole")
	}
	if err != nil {
		return nil, fmt.Errorf("taking over from the running gateway: %w", err)
	}
	p := &Predecessor{channel: c, Earlier: m.Earlier, Listeners: &Listeners{inherited: map[string]*os.File{}}}
	for i, name := range m.Listeners {
		p.Listeners.inherited[name] = m.files[i]
	}
	return p, nil
})

// Replace has the predecessor retire, and then calls takeOver.
func (p *Predecessor) Replace(drain time.Duration, takeOver func() error) error {
	p.Listeners.closeInherited()
	_ = p.send(message{Step: stepReady, PID: os.Getpid(), Drain: drain}) // a failure shows in the answer
	if _, err := p.expect(stepGo); err != nil {
		return errors.New("the running gateway has called off the upgrade")
	}
	if err := takeOver(); err != nil {
		return err
	}
	defer p.Close()
	_ = p.send(message{Step: stepServing}) // if it has died, so much the better that this one serves
	return nil
}

// Fail tells the predecessor, if one is waiting, why this process will not take over.
func Fail(why string) {
	if p, _ := Inherited(); p != nil {
		_ = p.send(message{Step: stepFailed, Why: why})
	}
}
