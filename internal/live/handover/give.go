package handover

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// StartTime is how long a new process has to take over.
	StartTime = 30 * time.Second
	// undoTime is how long one that has failed gets to remove what it has installed.
	undoTime = 3 * time.Second
)

// Successor is the process that has taken over.
type Successor struct {
	PID int
	// Drain is how long its configuration lets the old one carry its links.
	Drain time.Duration
}

var errNoLauncher = errors.New("the launcher process has gone: restart the gateway")

// HandOver starts a new process, and calls retire once that is ready. It tells it of the
// earlier processes that still carry links. After an error, the new one has ended.
// Calls must not overlap.
func (l *Launcher) HandOver(ctx context.Context, earlier []int, listeners *Listeners, retire func()) (Successor, error) {
	successor, far, err := newChannel()
	if err != nil {
		return Successor{}, err
	}
	defer successor.Close()
	err = l.send(message{Step: stepStart}, far)
	if far.Close(); err != nil {
		return Successor{}, errNoLauncher
	}
	ctx, cancel := context.WithTimeoutCause(ctx, StartTime, refusal{fmt.Errorf("it was not ready within %v", StartTime)})
	defer cancel()
	defer context.AfterFunc(ctx, func() { successor.Close() })()

	ready, err := give(successor, earlier, listeners, retire)
	if err == nil {
		return Successor{ready.PID, ready.Drain}, nil
	}
	if ctx.Err() != nil {
		err = refusal{context.Cause(ctx)}
	}
	successor.Close()
	if ending := l.awaitEnd(); !errors.As(err, new(refusal)) {
		return Successor{}, ending
	}
	return Successor{}, err
}

func give(successor channel, earlier []int, listeners *Listeners, retire func()) (ready message, err error) {
	names, sockets := listeners.bequeath()
	// One that has failed already has left its reason to be read.
	_ = successor.send(message{Step: stepGive, Earlier: earlier, Listeners: names}, sockets...)
	if ready, err = successor.expect(stepReady); err != nil {
		return ready, err
	}
	retire()
	_ = successor.send(message{Step: stepGo})
	_, err = successor.expect(stepServing)
	return ready, err
}

// awaitEnd returns how the process that was last started has ended.
func (l *Launcher) awaitEnd() error {
	kill := time.AfterFunc(undoTime, func() { _ = l.send(message{Step: stepKill}) })
	defer kill.Stop()
	select {
	case why, ok := <-l.ended:
		if ok {
			return errors.New(why)
		}
	case <-time.After(2 * undoTime):
		_ = l.process.Process.Kill() // it is frozen, and its late answer would pass for the next one's
	}
	return errNoLauncher
}
