package signals

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// ready returns what a hub has, without waiting.
func ready(h *Hub, name, cursor string) (string, string) {
	stop := make(chan struct{})
	close(stop)
	page, next := h.Poll(context.Background(), stop, name, cursor)
	return string(bytes.Join(page, []byte(" "))), next
}

func TestCursorsYieldEachLaterSignalOnce(t *testing.T) {
	h := NewHub(time.Now)
	h.Post("doc", []byte("early"))
	_, cursor := ready(h, "doc", "")
	_, foreign := ready(NewHub(time.Now), "doc", "")
	h.Post("doc", []byte("a"))
	h.Post("other", []byte("x"))
	h.Post("doc", []byte("b"))
	got, cursor := ready(h, "doc", cursor)
	again, _ := ready(h, "doc", cursor)
	all, _ := ready(h, "doc", foreign)
	if got != "a b" || again != "" || all != "early a b" {
		t.Errorf("got %q, then %q, and %q after a change of hub", got, again, all)
	}
}

func TestHubIsBoundedInTimeAndBytes(t *testing.T) {
	now := time.Now()
	h := NewHub(func() time.Time { return now })
	large := make([]byte, api.MaxSignal)
	for i := range 1000 {
		h.Post(fmt.Sprint(i%400), large)
	}
	if h.bytes > hubBytes || len(h.boxes) > hubBytes/api.MaxSignal {
		t.Errorf("the hub holds %d bytes for %d documents", h.bytes, len(h.boxes))
	}
	if got, _ := ready(h, "199", "foreign"); len(got) != len(large) {
		t.Errorf("of the latest document, %d bytes are left", len(got))
	}
	now = now.Add(keepFor + 1)
	if got, _ := ready(h, "199", "foreign"); got != "" || h.bytes != 0 || len(h.boxes) != 0 {
		t.Errorf("after their time, the hub holds %d bytes for %d documents", h.bytes, len(h.boxes))
	}
}

func TestInboxesShareOnePollAndOutlastItsFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := NewHub(time.Now)
		var polling atomic.Int32
		var broken atomic.Bool
		feeds := NewFeeds(func(ctx context.Context, name, cursor string) ([][]byte, string, error) {
			defer polling.Add(-1)
			polling.Add(1)
			page, next := h.Poll(ctx, nil, name, cursor)
			if broken.Swap(false) {
				return nil, "", errors.New("the answer was lost")
			}
			return page, next, nil
		})
		fast, err1 := feeds.Open(t.Context(), "doc")
		slow, err2 := feeds.Open(t.Context(), "doc")
		if synctest.Wait(); err1 != nil || err2 != nil || polling.Load() != 1 {
			t.Fatal(err1, err2, polling.Load())
		}
		broken.Store(true)
		for i := range 100 {
			h.Post("doc", slices.Repeat([]byte{byte(i)}, api.MaxSignal))
			<-fast.Arrived()
			if got := fast.Take(); len(got) != 1 || got[0][0] != byte(i) {
				t.Fatalf("signal %d came as %d signals", i, len(got))
			}
		}
		if got := slow.Take(); len(got) > inboxBytes/api.MaxSignal || got[len(got)-1][0] != 99 {
			t.Errorf("the slow watcher has %d signals, up to number %d", len(got), got[len(got)-1][0])
		}
		fast.Close()
		if slow.Close(); polling.Load() != 0 || len(h.boxes["doc"].signals) == 0 {
			t.Error("a poll outlived the inboxes, or took signals away from other peers")
		}
	})
}
