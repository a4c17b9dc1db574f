package policies

import (
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// passing embeds a built-in policy, and so inherits its Fork, but decides for itself.
type passing struct{ gateway.Policy }

func (passing) Decide(*policy.Query, policy.Cache) policy.Action { return policy.Pass }

func forward(t *testing.T, p policy.Policy) *world.World {
	return world.New(t, engine.Config{Mode: engine.Forward, Rules: kit.Must(engine.Profile("safe")), Policy: p})
}

func TestAPluginThatEmbedsAPolicyMakesItsOwnDecisions(t *testing.T) {
	w := forward(t, passing{})
	w.Teach("river song", song)
	w.Ask("ann-1", "river song", 3, "miss")
}

// overhearing is both a [policy.Local] and a [policy.Eavesdropper].
type overhearing struct{ gateway.Policy }

func (overhearing) Overhear(_, _ *policy.Peer, _ gnutella.Hit, _ uint8) []byte {
	return []byte("overheard")
}

func TestALocalPluginCanOverhearTheSideThatIsNotCached(t *testing.T) {
	w := forward(t, overhearing{})
	w.Send("ann-1", engine.Inside, song.Hit(1))
	w.Wait(time.Second)
	if usage := w.Engine.Counters(w.Now).Usage; usage.Hits != 1 {
		t.Errorf("holds %+v", usage)
	}
}
