package inline

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// An orphan is a link whose process has died. Its sockets sent resets as they closed, but an end
// can miss one. The dead process's programs stay attached and answer such an end with another
// reset, until the next process has taken that job over.

// linkHeader is the start of a link, which is the same in every release.
type linkHeader struct {
	_      uint64
	State  state
	_      uint32
	SYNSeq uint32
}

// leftPrograms returns the programs that are attached in some slots.
func (a *attacher) leftPrograms(slots slot.Set) []ebpf.ProgramID {
	found := map[ebpf.ProgramID]bool{}
	_ = a.eachOfOurs(func(_ hook, o occupant) { // Whatever is done next meets the same error.
		if slots[o.slot] {
			found[o.id] = true
		}
	})
	return slices.Collect(maps.Keys(found))
}

// HasOrphans reports whether programs in some slots still keep the ends of a link apart.
func HasOrphans(slots slot.Set) bool {
	return len(orphansOf(plainAttacher().leftPrograms(slots))) > 0
}

// adoptOrphans takes on the links of the processes that have died.
func (t *Tap) adoptOrphans() {
	left := t.hooks.leftPrograms(t.abandoned())
	t.Inherited = len(left) > 0
	for f, synSeq := range orphansOf(left) {
		t.guarding = true
		_ = t.links.Put(&f, &link{ActiveAt: t.now(), State: orphaned, SYNSeq: synSeq}) // The tables are of one size.
	}
}

// orphansOf returns the links in the tables of other processes' programs, as far as those can
// be read, each with the sequence number of its SYN.
func orphansOf(programs []ebpf.ProgramID) map[flow]uint32 {
	tables := map[ebpf.MapID]bool{}
	for _, id := range programs {
		for _, table := range tablesOf(id) {
			tables[table] = true
		}
	}
	orphans := map[flow]uint32{}
	for id := range tables {
		readOrphans(id, orphans)
	}
	return orphans
}

func tablesOf(id ebpf.ProgramID) []ebpf.MapID {
	p, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil
	}
	defer p.Close()
	info, err := p.Info()
	if err != nil {
		return nil
	}
	tables, _ := info.MapIDs()
	return tables
}

// readOrphans adds the taken links of a table, if it is a table of links.
func readOrphans(id ebpf.MapID, into map[flow]uint32) {
	table, err := ebpf.NewMapFromID(id)
	if err != nil {
		return
	}
	defer table.Close()
	if table.Type() != ebpf.Hash || int(table.KeySize()) != binary.Size(flow{}) {
		return
	}
	var f flow
	var value []byte
	for entries := table.Iterate(); entries.Next(&f, &value); {
		var header linkHeader
		_, err := binary.Decode(value, binary.NativeEndian, &header)
		if err == nil && (header.State == taken || header.State == orphaned) {
			into[f] = header.SYNSeq
		}
	}
}
