package signals

import (
	"context"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// inboxBytes bounds what waits for a slow watcher. The bytes are shared with
	// the other watchers of the document.
	inboxBytes = 2 << 20
	retryPause = 100 * time.Millisecond
)

// PollFunc is Hub.Poll at the peer that is responsible for the document.
type PollFunc func(ctx context.Context, name, cursor string) (page [][]byte, next string, err error)

// Feeds runs one series of polls for each document that has an Inbox at this peer.
type Feeds struct {
	poll PollFunc

	mu    sync.Mutex
	feeds map[string]*feed
}

type feed struct {
	inboxes map[*Inbox]struct{}
	cancel  context.CancelFunc
	done    chan struct{}
}

// Inbox is where one watcher's signals wait.
type Inbox struct {
	feeds   *Feeds
	name    string
	arrived chan struct{}

	// feeds.mu guards these.
	waiting [][]byte
	bytes   int
}

// NewFeeds returns Feeds that fetch signals with poll.
func NewFeeds(poll PollFunc) *Feeds { return &Feeds{poll: poll, feeds: map[string]*feed{}} }

// Open returns an inbox for the signals that are posted from now on. ctx bounds
// only the opening. The caller must Close the inbox.
func (f *Feeds) Open(ctx context.Context, name string) (*Inbox, error) {
	in := &Inbox{feeds: f, name: name, arrived: make(chan struct{}, 1)}
	if f.join(in, "") {
		return in, nil
	}
	_, cursor, err := f.poll(ctx, name, "")
	if err != nil {
		return nil, err
	}
	f.join(in, cursor)
	return in, nil
}

// join adds in to its document's feed. It can start that only if given a cursor.
func (f *Feeds) join(in *Inbox, cursor string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	d := f.feeds[in.name]
	if d == nil {
		if cursor == "" {
			return false
		}
		ctx, cancel := context.WithCancel(context.Background())
		d = &feed{inboxes: map[*Inbox]struct{}{}, cancel: cancel, done: make(chan struct{})}
		f.feeds[in.name] = d
		go f.run(ctx, d, in.name, cursor)
	}
	d.inboxes[in] = struct{}{}
	return true
}

// run outlasts every failure: the watches themselves notice a group that is gone.
func (f *Feeds) run(ctx context.Context, d *feed, name, cursor string) {
	defer close(d.done)
	for ctx.Err() == nil {
		page, next, err := f.poll(ctx, name, cursor)
		if err != nil {
			notify.Sleep(ctx, retryPause, nil)
			continue
		}
		if cursor = next; len(page) == 0 {
			continue
		}
		f.mu.Lock()
		for in := range d.inboxes {
			in.add(page)
		}
		f.mu.Unlock()
	}
}

func (in *Inbox) add(page [][]byte) {
	for _, data := range page {
		in.waiting = append(in.waiting, data)
		in.bytes += len(data) + overhead
	}
	for in.bytes > inboxBytes {
		in.bytes -= len(in.waiting[0]) + overhead
		in.waiting[0], in.waiting = nil, in.waiting[1:]
	}
	notify.Poke(in.arrived)
}

// Arrived is ready when Take may have something. A nil Inbox never has.
func (in *Inbox) Arrived() <-chan struct{} {
	if in == nil {
		return nil
	}
	return in.arrived
}

// Take empties the inbox. Nobody may change the signals.
func (in *Inbox) Take() (page [][]byte) {
	in.feeds.mu.Lock()
	defer in.feeds.mu.Unlock()
	page, in.waiting, in.bytes = in.waiting, nil, 0
	return page
}

// Close ends the inbox. The last one of a document stops its polls, and waits.
func (in *Inbox) Close() {
	f := in.feeds
	f.mu.Lock()
	d := f.feeds[in.name]
	delete(d.inboxes, in)
	last := len(d.inboxes) == 0
	if last {
		delete(f.feeds, in.name)
	}
	f.mu.Unlock()
	if last {
		d.cancel()
		<-d.done
	}
}
