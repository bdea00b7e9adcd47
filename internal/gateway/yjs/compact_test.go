package yjs_test

import (
	"bytes"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
	. "github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest" //nolint:revive // the vocabulary of these tests
)

// enough is a number of patches that always makes a small room compact.
const enough = 1500

func (w *world) wantCompacted(at uint64, want []byte) {
	w.t.Helper()
	w.until("the log is trimmed", func() bool { return w.head().Trimmed == at })
	if got := w.do(api.Request{Op: api.OpGetSnapshot}); got.Timestamp != at || !bytes.Equal(got.Data, want) {
		w.t.Errorf("the snapshot at %d is %.100x", got.Timestamp, got.Data)
	}
}

func TestRoomIsCompactedForAWriterAndNotForAReader(t *testing.T) {
	w := newWorld(t)
	w.typeInLog(0, enough)
	s := w.site()
	s.connect(false).wantDocument(typed(enough))
	if s.close(); w.head().Trimmed != 0 {
		t.Error("a reader caused a trim")
	}
	w.site().synced(typed(enough))
	w.wantCompacted(enough, typed(enough))
	w.site().synced(typed(enough))
}

func TestSlowCompactionCannotUndoALaterOne(t *testing.T) {
	for _, step := range []api.Op{api.OpPutSnapshot, api.OpTrim} {
		t.Run(string(step), func(t *testing.T) {
			w := newWorld(t)
			w.typeInLog(0, enough)
			slow := w.site()
			arrived, release := slow.hold(step)
			c := slow.synced(typed(enough))
			arrived()
			w.typeInLog(enough, 2*enough)
			w.site().synced(typed(2 * enough))
			w.wantCompacted(2*enough, typed(2*enough))
			release()
			c.send(Update(Typed(7, 2*enough, "x")))
			slow.close()
			w.site().synced(typed(2*enough + 1))
		})
	}
}

func TestCrashBetweenSnapshotAndTrimLosesNothing(t *testing.T) {
	w := newWorld(t)
	w.typeInLog(0, enough)
	crashed := w.site()
	crashed.intercept(api.OpTrim, func(*api.Request) error { return api.Errorf(api.Unavailable, "gone") })
	crashed.synced(typed(enough))
	w.until("there is a snapshot", func() bool {
		_, err := w.peer.Do(w.ctx, &api.Request{Op: api.OpGetSnapshot, Name: name})
		return err == nil
	})
	crashed.close()
	w.site().synced(typed(enough))
	w.typeInLog(enough, 2*enough)
	w.wantCompacted(2*enough, typed(2*enough))
}

func TestFailedSnapshotIsNotFollowedByATrim(t *testing.T) {
	w := newWorld(t)
	w.typeInLog(0, enough)
	s := w.site()
	s.intercept(api.OpPutSnapshot, func(*api.Request) error { return api.Errorf(api.OutcomeUnknown, "lost") })
	s.synced(typed(enough))
	if s.close(); w.head().Trimmed != 0 {
		t.Error("the log is trimmed")
	}
}

func TestWatchThatATrimOvertakesGoesOnFromTheSnapshot(t *testing.T) {
	w := newWorld(t)
	behind := w.site()
	c := behind.synced(Empty())
	resume := behind.stall(func() { w.typeInLog(0, 1) })
	w.typeInLog(1, enough)
	w.site().synced(typed(enough))
	w.wantCompacted(enough, typed(enough))
	w.typeInLog(enough, enough+1)
	resume()
	c.want(Update(typed(1)), Update(Typed(7, 1, string(bytes.Repeat([]byte("x"), enough-1)))), Update(Typed(7, enough, "x")))
}

func TestDeleteEndsTheRoomAndTheNameStartsAfresh(t *testing.T) {
	w := newWorld(t)
	w.append(typed(3))
	s := w.site()
	c := s.synced(typed(3))
	resume := s.stall(func() { w.typeInLog(3, 4) })
	w.do(api.Request{Op: api.OpDelete})
	newcomer := s.synced(Empty()) // before the room's watch can know
	resume()
	c.wantClosed(api.NotFound, "deleted")

	newcomer.send(Answer(Typed(8, 0, "new")))
	newcomer.want(Update(Typed(8, 0, "new")))
	later := w.site().synced(Typed(8, 0, "new"))
	w.do(api.Request{Op: api.OpDelete})
	later.wantClosed(api.NotFound, "deleted")
}

func TestSnapshotOfALaterDocumentIsNotMixedIn(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	c := s.synced(Empty())
	resume := s.stall(func() { w.typeInLog(0, 1) })
	w.typeInLog(1, 2)
	w.do(api.Request{Op: api.OpPutSnapshot, At: new(uint64(2)), Data: typed(2)})
	w.do(api.Request{Op: api.OpTrim, Through: 2})
	arrived, release := s.hold(api.OpGetSnapshot)
	resume()
	arrived()
	w.do(api.Request{Op: api.OpDelete})
	w.append(Typed(8, 0, "new"))
	w.do(api.Request{Op: api.OpPutSnapshot, At: new(uint64(3)), Data: Typed(8, 0, "new")})
	release()
	c.wantClosed(api.NotFound, "deleted")
}

func TestClientsRefillWhatATrimByHandHasLost(t *testing.T) {
	w := newWorld(t)
	s := w.site()
	c := s.synced(Empty())
	resume := s.stall(func() { w.typeInLog(0, 1) })
	w.typeInLog(1, 3)
	w.do(api.Request{Op: api.OpTrim, Through: 2})
	resume()
	c.wantClosed(api.Unavailable, "without a snapshot")

	c = s.connect(true)
	c.send(Ask(7, 3), Answer(typed(3)))
	c.want(Answer(Empty()), Ask(), Update(typed(2)))
	w.site().synced(typed(3))
}
