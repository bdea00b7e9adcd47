package failure

import (
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestAPeerIsLostWhileItsDiskIsStuckOrItsLinkBrokenAndOnceItIsAnotherLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net, crew := rpctest.New(), notify.NewCrew(t.Context())
		defer crew.Stop()
		start := func(name, life string) *Monitor {
			return NewMonitor(crew, name, life, net.Join(name), zap.NewNop(), metrics.New())
		}
		a, b := start("a", "1"), start("b", "1")
		after := func(what string, lost bool) {
			t.Helper()
			for range 5 {
				a.Watch(map[string]bool{"b": true})
				time.Sleep(notify.Beat)
			}
			if a.Lost("b", "1") != lost {
				t.Errorf("%s: b is %+v", what, a.Health("b"))
			}
		}
		b.Announce(func(f *Fitness) { f.Profile = &placement.Profile{Zone: "east"} })
		after("at first", false)
		b.Announce(func(f *Fitness) { f.Stuck = true })
		after("stuck", true)
		if h := a.Health("b"); h.Silence < 4*notify.Beat || h.Profile.Zone != "east" {
			t.Errorf("after five beats of being stuck, b is %+v", h)
		}
		b.Announce(func(f *Fitness) { f.Stuck = false })
		after("no longer stuck", false)
		net.Cut("a", "b")
		after("cut off", true)
		net.Heal()
		after("healed", false)
		start("b", "2")
		after("wiped", true)
	})
}

func TestPeersOfEarlierReleasesUnderstandTheLongerAliveMessage(t *testing.T) {
	var first struct {
		_struct                          bool `codec:",toarray"`
		Life                             string
		Leaving, Stopping, Full, Damaged bool
	}
	var now Fitness
	err := wire.Unmarshal(wire.Marshal(&Fitness{Life: "x", Damaged: true, Profile: &placement.Profile{Zone: "z"}, Stuck: true}), &first)
	if err == nil {
		err = wire.Unmarshal(wire.Marshal(&first), &now)
	}
	if err != nil || now != (Fitness{Life: "x", Damaged: true}) {
		t.Errorf("it came back as %+v, %v", now, err)
	}
}
