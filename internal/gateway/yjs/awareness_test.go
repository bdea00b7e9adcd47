package yjs_test

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
	. "github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest" //nolint:revive // the vocabulary of these tests
)

var (
	ann     = Awareness(7, 1, `{"name":"Ann"}`)
	annGone = Awareness(7, 1, "null")
)

func (s *site) annJoins() *client {
	s.t.Helper()
	c := s.connect(true)
	c.send(ann)
	c.want(ann)
	return c
}

func TestNewcomersAtAnyPeerLearnWhoIsPresentAndWhoLeaves(t *testing.T) {
	w := newWorld(t)
	here := w.site()
	c := here.annJoins()
	near, far := here.connect(true), w.site().connect(false)
	near.want(ann)
	far.want(ann)
	far.send([]byte{3})
	far.want(ann)
	c.hangUp()
	near.want(annGone)
	far.want(annGone)
}

func TestLastClientOfAPeerIsSeenToLeave(t *testing.T) {
	w := newWorld(t)
	c, far := w.site().annJoins(), w.site().connect(true)
	far.want(ann)
	c.hangUp()
	far.want(annGone)
}

func TestEchoNeitherSpreadsNorOwnsAState(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	c, echo := s.annJoins(), s.connect(true)
	echo.want(ann)
	echo.send(Awareness(8, 1, "{}"), ann)
	echo.hangUp()
	c.want(Awareness(8, 1, "{}"), Awareness(8, 1, "null"))
	s.connect(true).want(ann)
}

func TestClientThatComesBackIsToldThatItIsThoughtGone(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	c, witness := s.annJoins(), s.connect(true)
	witness.want(ann)
	c.hangUp()
	witness.want(annGone)

	c = s.connect(true)
	c.send(ann)
	c.want(annGone)
	// A peer that has only now opened the room knows of no departure.
	c = w.site().connect(true)
	c.send(ann)
	for string(c.next()) != string(annGone) { //nolint:revive // its own state may come first
	}
	c.send(Awareness(7, 2, "{}"))
	witness.want(Awareness(7, 2, "{}"))
}

func TestClientThatMovesFromAFailedPeerIsStillSeenToLeave(t *testing.T) {
	w := newWorld(t)
	w.site().annJoins() // and is never heard from again
	s := w.site()
	witness := s.connect(true)
	witness.want(ann)
	moved := s.connect(true)
	moved.send(ann)
	moved.hangUp()
	witness.want(annGone)
}

func TestFailedSignalIsSentAgainAndForeignOnesAreIgnored(t *testing.T) {
	w := newWorld(t)
	far := w.site().synced(Empty())
	for _, signal := range []string{"hello", "\x01\x05", "\x00"} {
		w.do(api.Request{Op: api.OpSignal, Data: []byte(signal)})
	}
	s := w.site()
	var failed atomic.Bool
	s.intercept(api.OpSignal, func(req *api.Request) error {
		if len(req.Data) > 1 && !failed.Swap(true) {
			return api.Errorf(api.Unavailable, "no majority")
		}
		return nil
	})
	s.annJoins()
	far.want(ann)
}

func TestLargestStateFitsASignalAndALargerOneIsRefused(t *testing.T) {
	w := newWorld(t)
	c, far := w.site().synced(Empty()), w.site().synced(Empty())
	sized := func(n int) []byte { return Awareness(1<<53-1, 1<<53-1, `"`+strings.Repeat("a", n-2)+`"`) }
	c.send(sized(65408))
	far.want(sized(65408))
	c.send(sized(65409))
	c.wantClosed(api.TooLarge, "65408 bytes")
}
