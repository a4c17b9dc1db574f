package inline

import (
	"os"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A thread runs functions one at a time on an operating system thread of its own, which can
// therefore stay in a network namespace.
type thread struct{ work chan func() }

func newThread() thread {
	t := thread{make(chan func())}
	go t.serve(make(chan struct{}))
	return t
}

// newThreadHere returns a thread in the caller's network namespace. The kernel looks up a tcx
// hook's interface in the namespace of the calling thread.
func newThreadHere() (thread, error) {
	here, err := currentNamespace()
	if err != nil {
		return thread{}, err
	}
	defer here.Close()
	t := newThread()
	err = t.do(func() error { return netns.Set(here) })
	if err != nil {
		t.stop()
		return thread{}, err
	}
	return t, nil
}

// currentNamespace does not go by the thread's id, which /proc does not know if it belongs to
// another PID namespace.
func currentNamespace() (netns.NsHandle, error) { return netns.GetFromPath("/proc/thread-self/ns/net") }

func (t thread) serve(locked chan struct{}) {
	runtime.LockOSThread()
	close(locked)
	if unix.Gettid() == os.Getpid() {
		// /proc/PID/net shows the main thread's namespace, so hand the job to another.
		defer runtime.UnlockOSThread()
		other := make(chan struct{})
		go t.serve(other)
		<-other
		return
	}
	for work := range t.work {
		work()
	}
	// The thread is still locked, so it ends here.
}

func (t thread) do(work func() error) error {
	done := make(chan error)
	t.work <- func() { done <- work() }
	return <-done
}

func (t thread) stop() { close(t.work) }
