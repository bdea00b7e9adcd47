package failure

import (
	"testing"
	"time"
)

const interval = 200 * time.Millisecond

type fixture struct {
	*Detector
	clock time.Time
}

// newFixture returns a detector that has heard "p" after each of the gaps, many
// times over.
func newFixture(gaps ...time.Duration) *fixture {
	f := &fixture{}
	f.Detector = New(interval, func() time.Time { return f.clock })
	for i := range 2 * window {
		f.run(gaps[i%len(gaps)])
		f.Alive("p")
	}
	return f
}

// run lets time pass in a process that keeps running.
func (f *fixture) run(d time.Duration) {
	for ; d > 0; d -= 10 * time.Millisecond {
		f.clock = f.clock.Add(10 * time.Millisecond)
		f.Judge("another")
	}
}

func (f *fixture) timeToSuspicion(t *testing.T) time.Duration {
	t.Helper()
	for level := -1.0; ; f.run(10 * time.Millisecond) {
		v := f.Judge("p")
		if v.Level < level || v.Silence > time.Minute {
			t.Fatalf("after %v the level went from %v to %v", v.Silence, level, v.Level)
		}
		if level = v.Level; v.Suspected {
			return v.Silence
		}
	}
}

func TestSuspicionAccruesOverAFewMissedMessages(t *testing.T) {
	if got := newFixture(interval).timeToSuspicion(t); got < 3*interval || got > 5*interval {
		t.Fatalf("suspected after %v", got)
	}
}

func TestAnIrregularPeerIsGivenLonger(t *testing.T) {
	regular := newFixture(interval).timeToSuspicion(t)
	if irregular := newFixture(interval/4, 3*interval).timeToSuspicion(t); irregular < 2*regular {
		t.Fatalf("suspected after %v, against %v for a regular peer", irregular, regular)
	}
}

func TestAnOutageDoesNotSlowTheNextDetection(t *testing.T) {
	f := newFixture(interval)
	first := f.timeToSuspicion(t)
	f.run(30 * time.Second)
	f.Alive("p")
	if second := f.timeToSuspicion(t); second != first {
		t.Fatalf("suspected after %v, and the next time after %v", first, second)
	}
}

func TestABrokenLinkIsEvidenceUntilTheNextMessage(t *testing.T) {
	f := newFixture(interval)
	if f.Broken("p"); !f.Judge("p").Suspected {
		t.Error("a broken link raised no suspicion")
	}
	if f.Alive("p"); f.Judge("p").Suspected {
		t.Error("a message did not clear it")
	}
}

func TestAProcessThatWasPausedCondemnsNobodyOnWaking(t *testing.T) {
	f := newFixture(interval)
	f.run(interval)
	f.clock = f.clock.Add(time.Hour)
	if v := f.Judge("p"); v.Suspected || v.Silence > 3*interval {
		t.Fatalf("on waking: %+v", v)
	}
	if f.run(5 * interval); !f.Judge("p").Suspected {
		t.Fatal("a peer that stays silent afterwards is not suspected")
	}
}

func TestAPeerThatWasNeverHeardIsSuspectedInTime(t *testing.T) {
	f := newFixture(interval)
	if f.Forget("p"); f.timeToSuspicion(t) < 3*interval {
		t.Fatal("it was not given a chance")
	}
}
