package backup

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// maxAhead is the most documents that a backup holds at once.
	maxAhead = 32
	// aheadBytes is what it aims to hold of them.
	aheadBytes = 64 << 20
)

// window paces the reading of documents. A document's size is not known until
// it has arrived, so each is taken to be as large as the recent ones: many
// small ones are read at once, and large ones singly.
type window struct {
	room *semaphore.Weighted

	mu    sync.Mutex
	guess int64
}

func newWindow() *window {
	return &window{room: semaphore.NewWeighted(aheadBytes), guess: aheadBytes}
}

// enter waits for room for one document, and returns what to pass to leave.
func (w *window) enter(ctx context.Context) (share int64, err error) {
	w.mu.Lock()
	share = w.guess
	w.mu.Unlock()
	return share, w.room.Acquire(ctx, share)
}

func (w *window) leave(share int64) { w.room.Release(share) }

// saw notes a document's size. The guess rises at once and falls slowly.
func (w *window) saw(size int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.guess = min(aheadBytes, max(size, w.guess-w.guess/16, aheadBytes/maxAhead))
}
