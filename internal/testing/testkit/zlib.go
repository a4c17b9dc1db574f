package testkit

import (
	"encoding/binary"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Zlib makes streams with the real zlib. Go's own encoder gives other sizes.
type Zlib struct {
	t       testing.TB
	program string
}

// NewZlib builds the program that runs it.
func NewZlib(t testing.TB) Zlib {
	t.Helper()
	z := Zlib{t, filepath.Join(t.TempDir(), "zlibpipe")}
	build := exec.Command("go", "build", "-tags", "zlib", "-buildvcs=false", "-o", z.program, ".")
	build.Dir = Path("internal/testing/testkit/zlibpipe")
	build.Env = append(os.Environ(), "CGO_ENABLED=1")
	if out, err := build.CombinedOutput(); err != nil {
		Lacking(t, "needs gcc and zlib1g-dev, which scripts/test installs: %s", out)
	}
	return z
}

// Stream starts a stream, which ends with the test. It returns a function that encodes one
// write, which must not be empty.
func (z Zlib) Stream() func(write []byte) []byte {
	cmd := exec.Command(z.program)
	in, out := Must(cmd.StdinPipe()), Must(cmd.StdoutPipe())
	Check(z.t, cmd.Start())
	z.t.Cleanup(func() { in.Close(); _ = cmd.Wait() })
	return func(write []byte) []byte {
		Must(in.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(write))), write...)))
		var size [4]byte
		Must(io.ReadFull(out, size[:]))
		encoded := make([]byte, binary.BigEndian.Uint32(size[:]))
		Must(io.ReadFull(out, encoded))
		return encoded
	}
}
