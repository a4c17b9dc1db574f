package inline

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestTypesMirrorThePrograms(t *testing.T) {
	spec := kit.Must(ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object)))
	for _, value := range []any{flow{}, end{}, path{}, handshake{}, link{}, network{}} {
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
