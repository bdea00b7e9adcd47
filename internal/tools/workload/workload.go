// Package workload keeps writers and watchers running against a cluster while
// a test disturbs it, and then checks the promise: every acknowledged update is
// there once, at its timestamp, with no gap, and every watcher saw the same.
package workload

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// maxWrites bounds each writer, whatever becomes of the test.
const maxWrites = 200_000

// Config describes a load.
type Config struct {
	// URLs returns the addresses of the peers that are running now.
	URLs               func() []string
	Writers, Documents int
	// Pause is the time that a writer rests between updates.
	Pause time.Duration
	// Direct ties each writer to one peer, with no failover of its own, so
	// that every failure which a peer lets through is counted.
	Direct bool
}

// Load is a running load.
type Load struct {
	cfg                       Config
	stopWriters, stopWatchers context.CancelFunc
	writers, watchers         sync.WaitGroup
	progress                  notify.Signal

	mu       sync.Mutex
	acked    map[string]map[uint64]string // document, timestamp → patch
	total    int
	watched  map[string][]string
	failures []error // requests that failed and were retried
	broken   error   // what no retry can excuse
}

// Document returns the name of the load's i-th document.
func Document(i int) string { return fmt.Sprint("load/", i) }

// Start starts the writers, and a watcher for each document. The caller must
// call Finish or Stop.
func Start(ctx context.Context, cfg Config) *Load {
	l := &Load{cfg: cfg, acked: map[string]map[uint64]string{}, watched: map[string][]string{}}
	var writing, watching context.Context
	writing, l.stopWriters = context.WithCancel(ctx)
	watching, l.stopWatchers = context.WithCancel(ctx)
	for i := range cfg.Documents {
		l.acked[Document(i)] = map[uint64]string{}
	}
	for i := range cfg.Documents {
		l.watchers.Go(func() { l.watch(watching, i) })
	}
	for i := range cfg.Writers {
		l.writers.Go(func() { l.write(watching, writing, i) })
	}
	return l
}

// connect returns a client that starts at the n-th running peer.
func (l *Load) connect(ctx context.Context, n int, direct bool) *client.Client {
	for {
		if urls := l.cfg.URLs(); len(urls) > 0 {
			urls = slices.Concat(urls[n%len(urls):], urls[:n%len(urls)])
			if direct {
				urls = urls[:1]
			}
			if c, err := client.New(urls, client.WithWatchPatience(4*time.Second)); err == nil {
				return c
			}
		}
		if !notify.Sleep(ctx, 20*time.Millisecond, nil) {
			return nil
		}
	}
}

func (l *Load) note(change func()) {
	l.mu.Lock()
	change()
	l.mu.Unlock()
	l.progress.Fire()
}

// write retries each update under its key until it is acknowledged, so that in
// the end none is in doubt.
func (l *Load) write(ctx, writing context.Context, writer int) {
	c := l.connect(ctx, writer, l.cfg.Direct)
	for n := 0; c != nil && n < maxWrites; {
		name, patch := Document((writer+n)%l.cfg.Documents), fmt.Sprintf("w%d-%d", writer, n)
		// Without a deadline, the client gives up after its retry window.
		call, cancel := context.WithCancel(context.WithoutCancel(ctx))
		unhook := context.AfterFunc(ctx, cancel)
		commit, err := c.Append(call, name, []byte(patch), client.Key(patch))
		unhook()
		cancel()
		l.note(func() {
			switch other, repeated := l.acked[name][commit.First]; {
			case errors.Is(err, client.ErrUnavailable), errors.Is(err, client.ErrOutcomeUnknown):
				l.failures = append(l.failures, err)
			case err != nil:
				l.broken = errors.Join(l.broken, fmt.Errorf("update %s: %w", patch, err))
				n = maxWrites
			case repeated:
				l.broken = errors.Join(l.broken, fmt.Errorf("%s and %s both got timestamp %d of %s", other, patch, commit.First, name))
			default:
				l.acked[name][commit.First] = patch
				l.total++
			}
		})
		if err != nil {
			_ = c.Close()
			if c = l.connect(ctx, writer+n, l.cfg.Direct); ctx.Err() == nil {
				continue
			}
		}
		if n++; !notify.Sleep(writing, l.cfg.Pause, nil) {
			break
		}
	}
	if c != nil {
		_ = c.Close()
	}
}

// watch relies on the client to resume, and makes a new one only when all the
// addresses that the old one knew have failed.
func (l *Load) watch(ctx context.Context, document int) {
	name := Document(document)
	for after := uint64(0); ctx.Err() == nil; {
		c := l.connect(ctx, document, false)
		if c == nil {
			return
		}
		var failure error
		for patch, err := range c.Watch(ctx, name, after) {
			if after++; err == nil && patch.Timestamp != after {
				err = fmt.Errorf("got timestamp %d in place of %d", patch.Timestamp, after)
			}
			if failure = err; err != nil {
				after--
				break
			}
			l.note(func() { l.watched[name] = append(l.watched[name], string(patch.Data)) })
		}
		_ = c.Close()
		if ctx.Err() == nil && !errors.Is(failure, client.ErrUnavailable) {
			l.note(func() { l.broken = errors.Join(l.broken, fmt.Errorf("the watch of %s: %w", name, failure)) })
			return
		}
	}
}

// Advance waits until every document has had n more updates acknowledged.
func (l *Load) Advance(ctx context.Context, n int) error {
	goal := map[string]int{}
	l.note(func() {
		for name, acked := range l.acked {
			goal[name] = len(acked) + n
		}
	})
	return l.await(ctx, func(name string) bool { return len(l.acked[name]) >= goal[name] }, "the writers are stuck")
}

func (l *Load) await(ctx context.Context, reached func(name string) bool, complaint string) (err error) {
	l.progress.Until(ctx, nil, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		if err = l.broken; err != nil {
			return true
		}
		for name := range l.acked {
			if !reached(name) {
				err = fmt.Errorf("%s on %s (last failure: %w)", complaint, name, errors.Join(l.failures[max(0, len(l.failures)-1):]...))
				return false
			}
		}
		return true
	})
	return err
}

// Failures returns the errors of the requests that a writer had to repeat.
func (l *Load) Failures() []error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.failures)
}

// Stop ends the load without checking it.
func (l *Load) Stop() {
	l.stopWriters()
	l.stopWatchers()
	l.writers.Wait()
	l.watchers.Wait()
}

// Finish lets the updates under way end, and checks the documents at every
// running peer against what the writers and the watchers saw. It returns the
// number of updates.
func (l *Load) Finish(ctx context.Context) (int, error) {
	defer l.Stop()
	defer context.AfterFunc(ctx, l.stopWatchers)()
	l.stopWriters()
	l.writers.Wait()
	err := l.await(ctx, func(name string) bool { return len(l.watched[name]) >= len(l.acked[name]) }, "a watcher is stuck")
	if l.Stop(); err != nil {
		return 0, err
	}
	for name := range l.acked {
		if err := l.compare(name, l.watched[name]); err != nil {
			return 0, fmt.Errorf("the watcher of %s: %w", name, err)
		}
	}
	for _, url := range l.cfg.URLs() {
		if err := l.verify(ctx, url); err != nil {
			return 0, fmt.Errorf("at %s: %w", url, err)
		}
	}
	return l.total, nil
}

func (l *Load) verify(ctx context.Context, url string) error {
	c, err := client.New([]string{url})
	if err != nil {
		return err
	}
	defer c.Close()
	for name := range l.acked {
		var stored []string
		for more := true; more; {
			page, err := c.Patches(ctx, name, uint64(len(stored)))
			if err != nil {
				return err
			}
			for _, patch := range page.Patches {
				if stored = append(stored, string(patch.Data)); patch.Timestamp != uint64(len(stored)) {
					return fmt.Errorf("%s has timestamp %d in place of %d", name, patch.Timestamp, len(stored))
				}
			}
			more = uint64(len(stored)) < page.Timestamp
		}
		if err := l.compare(name, stored); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// compare holds a sequence against the acknowledgements. Patches are unique, so
// a match means that none is lost, repeated or moved.
func (l *Load) compare(name string, sequence []string) error {
	acked := l.acked[name]
	if len(sequence) != len(acked) {
		return fmt.Errorf("there are %d patches, and %d were acknowledged", len(sequence), len(acked))
	}
	for i, patch := range sequence {
		if want := acked[uint64(i+1)]; patch != want {
			return fmt.Errorf("timestamp %d holds %q, and was acknowledged for %q", i+1, patch, want)
		}
	}
	return nil
}
