package yjs_test

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	. "github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest" //nolint:revive // the vocabulary of these tests
)

func TestSyncSendsWhatIsMissingAndThenAsksOnce(t *testing.T) {
	w := newWorld(t)
	w.append(Typed(7, 0, "ab"), Typed(7, 2, "cd"), Typed(8, 5, "after a gap"))
	c := w.site().connect(true)
	c.send(Ask(7, 3, 8, 16), Ask(7, 1, 8, 16))
	c.want(Answer(Typed(7, 3, "d")), Ask(7, 4), Answer(Typed(7, 1, "bcd")))
}

func TestUpdateIsSeenOnlyOnceCommitted(t *testing.T) {
	w := newWorld(t)
	here := w.site()
	writer, near, far := here.synced(Empty()), here.synced(Empty()), w.site().synced(Empty())
	arrived, release := here.hold(api.OpUpdate)
	writer.send(Update(Typed(7, 0, "a")))
	arrived()
	near.send(Ask())
	near.want(Answer(Empty()))
	release()
	for _, c := range []*client{writer, near, far} {
		c.want(Update(Typed(7, 0, "a")))
	}
}

func TestFailedUpdateEndsItsConnectionAndNothingLaterCommits(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	writer, other := s.synced(Empty()), s.synced(Empty())
	s.intercept(api.OpUpdate, func(*api.Request) error {
		s.before.Store(nil)
		return api.Errorf(api.DiskFull, "no space")
	})
	writer.send(Update(Typed(7, 0, strings.Repeat("a", 2<<20))), Update(Typed(7, 2<<20, "b")))
	writer.wantClosed(api.DiskFull, "no space")
	other.send(Update(Typed(8, 0, "c")))
	other.want(Update(Typed(8, 0, "c")))
	s.close()
	w.wantLog(Typed(8, 0, "c"))
}

func TestUpdatesSentBeforeHangingUpAreCommittedTogether(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	c := s.synced(Empty())
	arrived, release := s.hold(api.OpUpdate)
	for clock := range uint64(500) {
		c.send(Update(Typed(7, clock, "x")))
	}
	c.hangUp()
	<-c.closed
	arrived()
	release()
	s.close()
	w.site().synced(typed(500))
	if n := w.head().Timestamp; n > 2 {
		t.Errorf("the updates took %d patches", n)
	}
}

func TestOnlyWhatIsNewIsStored(t *testing.T) {
	w := newWorld(t)
	old := Deleting(Typed(7, 0, "abc"), 7, 0, 1)
	w.append(old)
	for _, messages := range [][][]byte{
		{Answer(old), Answer(Deleting(Empty(), 7, 0, 1)), Update(old), Answer(Empty())},
		{Answer(Deleting(Typed(7, 0, "abcde"), 7, 0, 2))},
		{Answer(Deleting(Typed(7, 0, "abcde"), 7, 0, 2))},
	} {
		s := w.site()
		s.connect(true).send(messages...)
		s.close()
	}
	w.wantLog(old, Deleting(Typed(7, 3, "de"), 7, 1, 1))
}

func TestSameNewsThroughTwoPeersIsStoredOnce(t *testing.T) {
	w := newWorld(t)
	slow, quick := w.site(), w.site()
	late, early := slow.synced(Empty()), quick.synced(Empty())
	arrived, release := slow.hold(api.OpUpdate)
	late.send(Answer(typed(3)))
	arrived()
	early.send(Answer(typed(3)))
	early.want(Update(typed(3)))
	release()
	slow.close()
	w.wantLog(typed(3))
}

func TestStepTwoCommitsInALogThatNeverRests(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	s.intercept(api.OpUpdate, func(*api.Request) error {
		_, err := w.peer.Do(w.ctx, &api.Request{Op: api.OpUpdate, Name: name, Patches: [][]byte{Empty()}})
		return err
	})
	c := s.synced(Empty())
	c.send(Answer(typed(3)))
	c.want(Update(typed(3)))
}

func TestNewcomerToALaggingRoomWaitsForWhatIsCommitted(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	s.synced(Empty())
	resume := s.stall(func() { w.typeInLog(0, 3) })
	impatient, cancel := context.WithTimeout(w.ctx, 200*time.Millisecond)
	defer cancel()
	early, c := s.connectFor(impatient, true), s.connect(true)
	early.send(Ask())
	c.send(Ask())
	if <-early.closed; len(early.down) > 0 {
		t.Errorf("the room answered with %x while it was behind", <-early.down)
	}
	resume()
	c.want(Answer(typed(3)))
}

func TestReaderSyncsButIsToldOnceThatItCannotWrite(t *testing.T) {
	w := newWorld(t)
	w.append(typed(3))
	s := w.site()
	c := s.connect(false)
	c.send(Ask(), Answer(Deleting(Empty(), 7, 0, 1)), Awareness(8, 1, "{}"), Ask(7, 3))
	c.want(Answer(typed(3)), Ask(7, 3), Answer(Empty()))
	c.send(Update(Typed(8, 0, "a")), Update(Typed(8, 1, "b")), Ask(7, 3))
	if got := c.next(); !bytes.HasPrefix(got, []byte{2, 0}) || !bytes.Contains(got, []byte("read-only")) {
		t.Errorf("got %q, want permission denied", got)
	}
	c.want(Answer(Empty()))
	s.close()
	w.wantLog(typed(3))
}

func TestMalformedMessageEndsOnlyItsOwnConnection(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	bystander := s.synced(Empty())
	for detail, message := range map[string][]byte{
		"message is malformed":          {},
		"update is malformed":           Update([]byte("plain text")),
		"refers to itself":              Answer([]byte{1, 1, 7, 0, 0x84, 7, 0, 1, 'a', 0}),
		"bytes follow":                  append(Update(typed(1)), 0),
		"state vector is malformed":     {0, 0, 1, 5},
		"no message type 3":             {0, 3, 0},
		"awareness update is malformed": Awareness(7, 1, "{"),
	} {
		c := s.connect(true)
		c.send(message)
		c.wantClosed(api.Invalid, detail)
	}
	bystander.send([]byte{100, 1, 2, 3}, Update(typed(2)))
	bystander.want(Update(typed(2)))
	w.wantLog(typed(2))
}

func TestForeignDocumentIsRefusedAndLeftAlone(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	early := s.synced(Empty())
	w.do(api.Request{Op: api.OpUpdate, Type: api.Text, Patches: [][]byte{[]byte(`[[0,0,"a"]]`)}})
	early.wantClosed(api.WrongType, "needs a log")
	s.connect(true).wantClosed(api.WrongType, "needs a log")
	w.do(api.Request{Op: api.OpDelete})

	early = s.synced(Empty())
	w.append(typed(1), []byte("an event"))
	early.wantClosed(api.BadPatch, "patch 3 of the document is not a Yjs update")
	s.connect(true).wantClosed(api.BadPatch, "patch 3 of")

	w.do(api.Request{Op: api.OpPutSnapshot, At: new(uint64(3)), Data: []byte("a state")})
	s.connect(true).wantClosed(api.BadPatch, "the snapshot of")
	w.do(api.Request{Op: api.OpPutSnapshot, At: new(uint64(3)), Data: typed(1)})
	s.synced(typed(1))
}

func TestFullRoomTakesOnlyDeletions(t *testing.T) {
	if testing.Short() {
		t.Skip("stores 64 MiB")
	}
	w := newWorld(t)
	const size = api.MaxContent - 1<<10
	w.append(Empty())
	w.do(api.Request{Op: api.OpPutSnapshot, At: new(uint64(1)), Data: typed(size)})
	s, more := w.site(), Update(Typed(8, 0, strings.Repeat("y", 2<<10)))
	cleaner, c := s.connect(true), s.connect(true)
	c.send(more)
	c.wantClosed(api.TooLarge, "64 MiB")
	deletion := Update(Deleting(Empty(), 7, 0, size))
	cleaner.send(deletion)
	cleaner.want(deletion)
	cleaner.send(more)
	cleaner.want(more)
}
