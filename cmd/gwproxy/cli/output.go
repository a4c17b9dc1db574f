package cli

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// checkOutput finds what is wrong with a page's name before the work is done.
func checkOutput(flag, name string) error {
	if capture.Is(name) {
		return wrongCallf("%s %s would overwrite a capture: give it the name of the page to write", flag, name)
	}
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		return fmt.Errorf("%s %s is a folder: give it a file's name", flag, name)
	}
	if _, err := os.Stat(filepath.Dir(name)); err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	return nil
}

// A reserved file is open for output that comes much later, perhaps without the privilege to
// open it. Until then it keeps what it held.
type reserved struct {
	file  *os.File
	fresh bool // it is ours, and has nothing in it
}

func reserveOutput(name string) (*reserved, error) {
	_, absent := os.Lstat(name)
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o666)
	return &reserved{file, absent != nil}, err
}

func (r *reserved) write(write func(io.Writer) error) error {
	r.fresh = false
	_ = r.file.Truncate(0) // which a pipe cannot do, and need not
	out := bufio.NewWriterSize(r.file, 1<<20)
	return cmp.Or(write(out), out.Flush(), r.file.Close())
}

func (r *reserved) release() {
	if r.file.Close(); r.fresh {
		_ = os.Remove(r.file.Name())
	}
}

func writeOutput(name string, write func(io.Writer) error) error {
	file, err := reserveOutput(name)
	if err != nil {
		return err
	}
	return file.write(write)
}

// newProgress returns a bar that shows only on a terminal. A total of 0 is unknown.
func newProgress(cmd *cobra.Command, doing string, total int64, inBytes, wanted bool) *progressbar.ProgressBar {
	stderr, isFile := cmd.ErrOrStderr().(*os.File)
	if !wanted || !isFile || !term.IsTerminal(int(stderr.Fd())) {
		return progressbar.NewOptions64(max(total, 1), progressbar.OptionSetVisibility(false))
	}
	return progressbar.NewOptions64(cmp.Or(total, -1),
		progressbar.OptionSetWriter(stderr), progressbar.OptionSetDescription(doing), progressbar.OptionShowBytes(inBytes),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
}

// advance feeds a bar, and hides its complaint about a file that has grown.
type advance struct{ *progressbar.ProgressBar }

func (a advance) Write(p []byte) (int, error) {
	_ = a.Add(len(p))
	return len(p), nil
}

func warn(cmd *cobra.Command, warning string) {
	if warning != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "gwproxy: warning: %s\n", warning)
	}
}
