// Package streams keeps the streams of the Durable Streams protocol in log
// documents. It owns their record format and the rules for appends, expiry and
// forks. It knows nothing of HTTP or tokens, and reaches documents only through
// an api.Service.
//
// A stream's state is a pure fold of its document's patches. Every operation
// first brings that state up to date with a linearizable read. A write is then
// decided against it, and commits only if the document has not moved since. So
// any peer may serve any stream, and no peer holds anything that matters.
package streams

import (
	"cmp"
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Limits on what a caller may pass.
const (
	// MaxBody leaves room in an update for the records around the body.
	MaxBody = api.MaxUpdate - 1<<20
	// MaxLabel bounds a content type, a producer's ID and a writer's sequence.
	MaxLabel = 256
	// MaxTTL is in seconds.
	MaxTTL = 1<<32 - 1
)

// maxTries bounds how often an operation starts again because others changed
// the life of its stream meanwhile.
const maxTries = 8

// Config is what a Store needs. Only Service is required.
type Config struct {
	Service api.Service
	// Now is the clock by which this peer proposes renewals and expiry.
	Now func() time.Time
	// SweepEvery is the pause between two searches for space to give back.
	SweepEvery time.Duration
	Logger     *zap.Logger
}

// Store serves streams at one peer. Its methods are safe for concurrent use,
// and fail with an *api.Error or a *Refusal.
type Store struct {
	service api.Service
	clock   func() time.Time
	log     *zap.Logger
	cache   cache

	// inUse is closed by StartSweeping.
	inUse    chan struct{}
	usedOnce sync.Once
	stop     context.CancelFunc
	sweeping sync.WaitGroup
}

// New returns a Store. The caller must Close it.
func New(cfg Config) *Store {
	s := &Store{
		service: cfg.Service,
		clock:   cfg.Now,
		log:     cmp.Or(cfg.Logger, zap.NewNop()),
		cache:   cache{entries: map[string]*entry{}},
		inUse:   make(chan struct{}),
	}
	if s.clock == nil {
		s.clock = time.Now
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	w := &sweeper{store: s, every: cmp.Or(cfg.SweepEvery, time.Minute)}
	s.sweeping.Go(func() { w.run(ctx) })
	return s
}

// StartSweeping begins the search for space to give back. That reads every
// document, which a peer where nobody uses streams is spared.
func (s *Store) StartSweeping() { s.usedOnce.Do(func() { close(s.inUse) }) }

// Close stops the sweeper and waits for it. Operations go on working.
func (s *Store) Close() {
	s.stop()
	s.sweeping.Wait()
}

// now returns the time as records hold it.
func (s *Store) now() uint64 { return millis(s.clock()) }

func millis(t time.Time) uint64 { return uint64(max(0, t.UnixMilli())) }

// Info describes a stream at one moment.
type Info struct {
	// ID differs between streams that had the same name.
	ID          string
	ContentType string
	Expiry      Expiry
	Tail        Offset
	Closed      bool
}

// Head describes a stream without renewing it.
func (s *Store) Head(ctx context.Context, name string) (Info, error) {
	st, err := s.open(ctx, name)
	if err == nil {
		err = st.mustBeLive(name)
	}
	if err != nil {
		return Info{}, err
	}
	return st.info(), nil
}
