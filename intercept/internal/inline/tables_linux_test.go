package inline

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestTypesMirrorThePrograms(t *testing.T) {
	spec := kit.Must(ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object)))
	for _, value := range []any{flow{}, end{}, path{}, route{}, handshake{}, link{}, network{}} {
		ours := reflect.TypeOf(value)
		var theirs *btf.Struct
		kit.Check(t, spec.Types.TypeByName(ours.Name(), &theirs))
		if int(theirs.Size) != binary.Size(value) || len(theirs.Members) != ours.NumField() {
			t.Fatalf("%v has %d bytes in %d fields in C", ours, theirs.Size, len(theirs.Members))
		}
		for i, m := range theirs.Members {
			field := ours.Field(i)
			if uintptr(m.Offset.Bytes()) != field.Offset || field.Name != "_" && !strings.EqualFold(strings.ReplaceAll(m.Name, "_", ""), field.Name) {
				t.Errorf("%v.%s is at %d, and C has %s at %d", ours, field.Name, field.Offset, m.Name, m.Offset.Bytes())
			}
		}
	}
	if got := spec.Variables["outcomes"].Size(); got != 8*uint32(kernelOutcomes) {
		t.Errorf("the programs count %d outcomes", got/8)
	}
}

// Processors without unaligned reads, such as MIPS, make the verifier stricter.
func TestProgramsLoadUnderStrictAlignment(t *testing.T) {
	kit.NeedBPF(t)
	spec := kit.Must(ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object)))
	for _, p := range spec.Programs {
		p.Flags |= unix.BPF_F_STRICT_ALIGNMENT
	}
	collection, err := ebpf.NewCollection(spec)
	kit.Check(t, err)
	collection.Close()
}
