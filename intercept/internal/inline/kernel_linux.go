package inline

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

//go:generate ../../../scripts/bpf
//go:embed bpf/cable.o
var object []byte

// kernel is the loaded programs and their tables.
type kernel struct {
	*ebpf.Collection
	handshakes, links *ebpf.Map
	programs          map[string]program // by their names in the source
	// clockOffset is how far the programs' clock is ahead of the process's, which differ in a
	// time namespace.
	clockOffset time.Duration
}

// A program is loaded, and known to the hooks by its id.
type program struct {
	*ebpf.Program
	id ebpf.ProgramID
}

// load loads the programs under the name of a slot. After an error, k must still be unloaded.
func (k *kernel) load(own slot.Slot) error {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return err
	}
	for _, p := range spec.Programs {
		p.Name = programName(own)
	}
	k.Collection, err = ebpf.NewCollection(spec)
	if err != nil {
		return err
	}
	k.handshakes = k.Maps["handshakes"]
	k.links = k.Maps["links"]
	k.programs = map[string]program{}
	for name, p := range k.Programs {
		info, err := p.Info()
		if err != nil {
			return err
		}
		id, _ := info.ID() // Every supported kernel gives it.
		k.programs[name] = program{p, id}
		owners.remember(id, own)
	}
	return k.calibrateClock()
}

func (k *kernel) unload() {
	if k.Collection != nil {
		k.Close()
	}
}

func (k *kernel) set(variable string, value any) error {
	if err := k.Variables[variable].Set(value); err != nil {
		return fmt.Errorf("setting %s: %w", variable, err)
	}
	return nil
}

var errGivenUp = errors.New("the connection has gone on without us")

// run runs one of the programs that take a command. It returns errGivenUp if that refuses.
func (k *kernel) run(name string, c command) error {
	data, _ := binary.Append(nil, binary.NativeEndian, c) // It has a fixed size.
	done, err := k.Programs[name].Run(&ebpf.RunOptions{Data: data})
	if err == nil && done == 0 {
		return errGivenUp
	}
	return err
}

// settle decides an offer, and fails if the programs gave it up first.
func (k *kernel) settle(f flow, synSeq uint32, s state) error {
	return k.run("settle", command{Flow: f, SYNSeq: synSeq, State: s})
}

func (k *kernel) setRoute(f flow, synSeq uint32, r route) error {
	return k.run("set_route", command{Flow: f, SYNSeq: synSeq, Route: r})
}

// calibrateClock keeps the best of a few readings. A delay can only make the offset too small.
func (k *kernel) calibrateClock() error {
	for attempt := range 3 {
		if err := k.run("read_clock", command{}); err != nil {
			return err
		}
		own := monotonic()
		var reading time.Duration
		if err := k.Variables["clock_reading"].Get(&reading); err != nil {
			return err
		}
		if attempt == 0 || reading-own > k.clockOffset {
			k.clockOffset = reading - own
		}
	}
	return nil
}

// now reads the programs' clock.
func (k *kernel) now() time.Duration { return monotonic() + k.clockOffset }

func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // Every kernel has it.
	return time.Duration(now.Nano())
}
