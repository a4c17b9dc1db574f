package inline

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A tcx hook lists only the ids of its programs. A program's name tells its slot, but reading a
// name needs CAP_SYS_ADMIN, which a running gateway has given up. So each process also lists its
// ids in the alias of its cable, and every process remembers the ids that it has seen.

const (
	aliasPrefix = "gwproxy programs "
	// ownersKept bounds the ids that are remembered. The oldest programs are forgotten first.
	ownersKept = 1024
)

// owners belongs to the whole process, as program ids belong to the whole kernel.
var owners = ownerTable{slots: map[ebpf.ProgramID]slot.Slot{}}

type ownerTable struct {
	mu    sync.Mutex
	slots map[ebpf.ProgramID]slot.Slot
}

func programName(s slot.Slot) string { return CableName(s) }

// cableAlias lists the ids of a process's programs.
func cableAlias(programs map[string]program) string {
	var ids []string
	for _, p := range programs {
		ids = append(ids, fmt.Sprint(p.id))
	}
	slices.Sort(ids)
	return aliasPrefix + strings.Join(ids, " ")
}

// LearnPrograms reads, from the cables among a router's interfaces, which programs belong to the
// gateway's other processes. Call it with each new listing, so that they can be removed later.
func LearnPrograms(all []netlink.Link) {
	for _, l := range all {
		ids, isOurs := strings.CutPrefix(l.Attrs().Alias, aliasPrefix)
		if !isOurs {
			continue
		}
		s, isCable := slotNamed(l.Attrs().Name)
		for _, word := range strings.Fields(ids) {
			if id, err := strconv.ParseUint(word, 10, 32); err == nil && isCable {
				owners.remember(ebpf.ProgramID(id), s)
			}
		}
	}
}

func (o *ownerTable) remember(id ebpf.ProgramID, s slot.Slot) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.slots[id] = s
	if len(o.slots) > ownersKept {
		delete(o.slots, slices.Min(slices.Collect(maps.Keys(o.slots))))
	}
}

// identify returns the slot of a program of ours, and remembers it. It is false for any other.
func (o *ownerTable) identify(id ebpf.ProgramID) (s slot.Slot, ours bool) {
	o.mu.Lock()
	s, ours = o.slots[id]
	o.mu.Unlock()
	if ours {
		return s, true
	}
	s, ours = slotNamed(NameOfProgram(uint32(id)))
	if ours {
		o.remember(id, s)
	}
	return s, ours
}

// NameOfProgram returns a BPF program's name, or "" without CAP_SYS_ADMIN.
func NameOfProgram(id uint32) string {
	p, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return ""
	}
	defer p.Close()
	info, err := p.Info()
	if err != nil {
		return ""
	}
	return info.Name
}
