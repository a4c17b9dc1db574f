package handover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// behaviorVariable tells the test binary how to behave when a launcher starts it as a successor.
const behaviorVariable = "HANDOVER_TEST_BEHAVIOR"

// TestMain lets the test binary play all three processes: the old one, its launcher and the new one.
func TestMain(m *testing.M) {
	if ServeAsLauncher(func(id uint32) string { return fmt.Sprint("program ", id) }) {
		return
	}
	if predecessor := kit.Must(Inherited()); predecessor != nil {
		playSuccessor(predecessor, os.Getenv(behaviorVariable))
		return
	}
	m.Run()
}

func playSuccessor(p *Predecessor, behavior string) {
	switch behavior {
	case "refuses":
		Fail("the configuration is wrong")
	case "exits":
		os.Exit(7)
	case "fails late":
		err := p.Replace(0, func() error { return errors.New("the last step failed") })
		Fail(err.Error())
	case "waits":
		_, _ = p.receive() // It returns once the old process gives up.
	case "serves":
		listener := kit.Must(p.Listeners.Open("admin", net.ListenConfig{}, "127.0.0.1:0"))
		if p.Replace(time.Minute, func() error { return nil }) != nil {
			return
		}
		_ = listener.(*net.TCPListener).SetDeadline(time.Now().Add(kit.Patience))
		fmt.Fprint(kit.Must(listener.Accept()), os.Getpid(), p.Earlier)
	}
}

func launcherOf(t *testing.T, behavior string) *Launcher {
	t.Setenv(behaviorVariable, behavior)
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	launcher, err := NewLauncher()
	kit.Check(t, err)
	t.Cleanup(launcher.Close)
	return launcher
}

func TestSuccessorGetsTheListenerWithItsWaitingClients(t *testing.T) {
	var listeners Listeners
	listener := kit.Must(listeners.Open("admin", net.ListenConfig{}, "127.0.0.1:0"))
	waiting := kit.Dial(t, listener.Addr().String())

	retired := false
	successor, err := launcherOf(t, "serves").HandOver(t.Context(), []int{11, 12}, &listeners, func() { retired = true })
	kit.Check(t, err)
	listener.Close()
	if !retired || successor.Drain != time.Minute {
		t.Errorf("got %+v, and retired is %v", successor, retired)
	}
	kit.Expect(t, waiting, fmt.Sprint(successor.PID, " [11 12]"))
}

func TestFailedSuccessorIsExplained(t *testing.T) {
	for behavior, want := range map[string]struct {
		reason  string
		retired bool
	}{
		"refuses":    {"the configuration is wrong", false},
		"exits":      {"exit status 7", false},
		"fails late": {"the last step failed", true},
	} {
		t.Run(behavior, func(t *testing.T) {
			launcher := launcherOf(t, behavior)
			for range 2 { // The launcher must be usable again after a failure.
				retired := false
				_, err := launcher.HandOver(t.Context(), []int{1}, &Listeners{}, func() { retired = true })
				if err == nil || !strings.Contains(err.Error(), want.reason) || retired != want.retired {
					t.Errorf("got %v, and retired is %v", err, retired)
				}
			}
		})
	}
}

func TestCancelCallsOffAHandOver(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := launcherOf(t, "waits").HandOver(ctx, []int{1}, &Listeners{}, func() { t.Error("it has retired") })
	if err == nil || !strings.Contains(err.Error(), "canceled") {
		t.Errorf("got %v", err)
	}
}

func TestDeadLauncherIsReported(t *testing.T) {
	launcher := launcherOf(t, "serves")
	kit.Check(t, launcher.process.Process.Kill())
	<-launcher.ended
	_, err := launcher.HandOver(t.Context(), []int{1}, &Listeners{}, func() {})
	if !errors.Is(err, errNoLauncher) {
		t.Errorf("got %v", err)
	}
}

func TestLauncherNamesAProgram(t *testing.T) {
	launcher := launcherOf(t, "serves")
	kit.Eventually(t, "the launcher answers", func() bool { return launcher.NameOfProgram(7) == "program 7" })
}

func channelPair(t *testing.T) (channel, net.Conn) {
	near, file, err := newChannel()
	kit.Check(t, err)
	defer file.Close()
	far := kit.Must(net.FileConn(file))
	t.Cleanup(func() {
		near.Close()
		far.Close()
	})
	return near, far
}

// Two different releases exchange these messages, so their text must not change.
func TestMessagesKeepTheirFormat(t *testing.T) {
	near, far := channelPair(t)
	kit.Check(t, near.send(message{Step: stepReady, PID: 9, Drain: time.Second}))
	kit.Expect(t, far, `{"step":"ready","pid":9,"drain":1000000000}`)

	kit.Write(t, far, `{"step":"give","earlier":[4,5],"listeners":["admin :1"],"added_later":true}`)
	m := kit.Must(near.expect(stepGive))
	if !slices.Equal(m.Earlier, []int{4, 5}) || !slices.Equal(m.Listeners, []string{"admin :1"}) {
		t.Errorf("got %+v", m)
	}

	kit.Write(t, far, `{"step":"unheard of"}`)
	if _, err := near.expect(stepGo); err == nil || !strings.Contains(err.Error(), "restart instead") {
		t.Errorf("got %v", err)
	}
}

func TestNewAddressMayOverlapAnInheritedOne(t *testing.T) {
	old := kit.Listen(t, "127.0.0.1:0")
	address := old.Addr().String()
	if _, err := new(Listeners).Open("admin", net.ListenConfig{}, address); err == nil {
		t.Fatal("a stranger's address was taken")
	}

	listeners := Listeners{inherited: map[string]*os.File{"admin 127.0.0.1:0": kit.Must(old.File())}}
	defer listeners.closeInherited()
	fresh, err := listeners.Open("admin", net.ListenConfig{}, address)
	kit.Check(t, err)
	fresh.Close()
}

func TestControlSocketIsFoundByItsRealOwner(t *testing.T) {
	if _, err := DialControl(t.Context(), os.Getpid()); !errors.Is(err, ErrNoGateway) {
		t.Errorf("before it listens: %v", err)
	}
	listener := kit.Must(ListenControl())
	defer listener.Close()
	client := kit.Must(DialControl(t.Context(), os.Getpid()))
	defer client.Close()
	server := kit.Must(listener.Accept())
	defer server.Close()
	kit.Cross(t, client, server, "hello")

	// This process binds a name that claims to be its parent's.
	impostor := kit.Must(net.Listen("unix", fmt.Sprintf("@gwproxy-control-%d-X", os.Getppid())))
	defer impostor.Close()
	if _, err := DialControl(t.Context(), os.Getppid()); !errors.Is(err, ErrNoGateway) {
		t.Errorf("an impostor gave %v", err)
	}
}
