package availability

import (
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"
)

const day = 24 * time.Hour

func about[T float32 | float64](t *testing.T, what string, got T, want, within float64) {
	t.Helper()
	if math.Abs(float64(got)-want) > within {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestUptimeFindsADailyRhythmAndDoubtsANewPeer(t *testing.T) {
	var u Uptime
	u.Extend(100*day+9*time.Hour, day, false)
	u.Extend(u.Until+time.Minute, day, true)
	about(t, "a new peer's mean", new(u.Hours()).Mean(), Unknown, 0.01)
	for d := 100 * day; d < 114*day; d += day {
		u.Extend(d+17*time.Hour+30*time.Minute, day, true)
		u.Extend(d+day+9*time.Hour, day, false)
	}
	h := u.Hours()
	about(t, "a working hour", h[12], 1, 0.02)
	about(t, "the hour of leaving", h[17], 0.5, 0.02)
	about(t, "a night's hour", h[3], 0, 0.02)

	u.Extend(u.Until-day, day, true)
	if u.Hours() != h {
		t.Error("setting the clock back changed the hours")
	}
	u.Extend(u.Until+50*365*day, day, false)
	about(t, "the mean after fifty years away", new(u.Hours()).Mean(), 0, 0.02)
}

func TestATableMovesHalfwayToEachVector(t *testing.T) {
	first := Learn(nil, Steady(0.8))
	about(t, "the first entry", first[0], 0.8, 1e-6)
	about(t, "the second", Learn(&first, Steady(0.4))[23], 0.6, 1e-6)
}

// town is a census among numbered peers, of which the first so many are online.
type town struct {
	*Census
	now    time.Duration
	random *rand.Rand
}

func (w *town) rounds(n, online int) Estimate {
	var inSight []string
	for i := range online {
		inSight = append(inSight, strconv.Itoa(i))
	}
	for range n {
		w.now += w.unit
		probed := w.Round(w.now, inSight, w.random)
		replies := make([]*Reply, len(probed))
		for i, peer := range probed {
			if number, _ := strconv.Atoi(peer); number < online {
				replies[i] = &Reply{Hours: Steady(0.9)}
			}
		}
		w.Record(w.now, probed, replies, w.random)
	}
	return w.Estimate(w.now)
}

func TestACensusCountsThoseOutOfSightForADay(t *testing.T) {
	w := town{NewCensus(10*time.Minute, day), day, rand.New(rand.NewPCG(1, 1))}
	if w.rounds(1, 20).Known {
		t.Error("strangers alone gave an estimate")
	}
	about(t, "the share with all online", w.rounds(5, 20).Online, 1, 1e-9)
	e := w.rounds(HistoryLength, 12)
	about(t, "the share with 12 of 20", e.Online, 0.6, 1e-9)
	about(t, "the expected share", e.Expected, 0.9, 1e-6)
	about(t, "an average peer's hour", e.Adjust(Steady(0.9))[0], 0.6, 1e-5)
	about(t, "a steadier peer's hour", e.Adjust(Steady(0.99))[0], 0.96, 1e-5)
	about(t, "the share that a peer which is cut off sees", w.rounds(3, 0).Online, 0.6, 1e-9)
	for i := 16; i < 20; i++ {
		w.Forget(strconv.Itoa(i))
	}
	about(t, "the share once four have left", w.rounds(HistoryLength, 12).Online, 0.75, 1e-9)
	about(t, "the share a day later", w.rounds(24*6, 12).Online, 1, 1e-9)
	if w.rounds(20, 500); len(w.Roster) > maxRoster {
		t.Errorf("the roster has %d peers", len(w.Roster))
	}
}
