package live

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/compare/internal/testbed"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/rpc/tally"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// What the meter knows of the product's wire format. A test pins it, by the
// exact cost of an update and of a read.
const (
	// An rpc frame has its kind in byte 1, its ID from byte 3 and the length of
	// its body in the last four bytes of its header.
	rpcHeader                       = 16
	kindCall, kindNotify, kindReady = 1, 2, 4
	// Other streams carry frames whose header is only the length.
	plainHeader = 4

	verbAppend, verbProbe, verbReadIndex = 1, 3, 5
)

type envelope struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Verb  uint8
	Group keyspace.Point
}

type appendRequest struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, PrevIndex, PrevTerm, Commit, Acked uint64
	Entries                                  []any
}

// counts is the traffic of one protocol.
type counts struct{ foreground, background, lookups atomic.Int64 }

func (c *counts) of(foreground bool) *atomic.Int64 {
	if foreground {
		return &c.foreground
	}
	return &c.background
}

func (c *counts) Traffic() testbed.Traffic {
	return testbed.Traffic{Foreground: c.foreground.Load(), Background: c.background.Load(), Lookups: c.lookups.Load()}
}

// meter counts the frames of the shipped CTRM. A frame does not say what caused
// it, so the meter tells from what it is.
type meter struct {
	counts
	mu   sync.Mutex
	read *read
}

// read is the read under way. The check-ups of idle holders send the same
// messages, so it is charged with only one question to each peer, in its group.
type read struct {
	requester string
	group     keyspace.Point
	probed    map[string]bool
}

func (m *meter) watch(r *read) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.read = r
}

func (m *meter) isForeground(service, from, to string, kind byte, body []byte) bool {
	if service == "requests" || service == "directory" {
		return true
	}
	var env envelope
	body, err := wire.Next(body, &env)
	if err != nil {
		return false
	}
	if env.Verb == verbAppend {
		var req appendRequest
		return kind == kindNotify || wire.Unmarshal(body, &req) == nil && len(req.Entries) > 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch r := m.read; {
	case r == nil || r.group != env.Group:
		return false
	case env.Verb == verbProbe && !r.probed[to]:
		r.probed[to] = true
		return true
	default:
		return env.Verb == verbReadIndex && from == r.requester
	}
}

// metered is an overlay whose traffic is counted. Each stream is counted, both
// ways, at the end that dialled it.
type metered struct {
	directory.Overlay
	meter *meter
	// lookups is where the messages of lookups go.
	lookups *atomic.Int64
}

func (o *metered) lookup(ctx context.Context) context.Context {
	o.meter.lookups.Add(1)
	return tally.Into(ctx, o.lookups)
}

func (o *metered) Closest(ctx context.Context, p keyspace.Point) ([]string, error) {
	return o.Overlay.Closest(o.lookup(ctx), p)
}

func (o *metered) Get(ctx context.Context, key string) ([]byte, error) {
	return o.Overlay.Get(o.lookup(ctx), key)
}

func (o *metered) Put(ctx context.Context, key string, value []byte) error {
	return o.Overlay.Put(o.lookup(ctx), key, value)
}

func (o *metered) Dial(ctx context.Context, to, service string) (rpc.Stream, error) {
	raw, err := o.Overlay.Dial(ctx, to, service)
	if err != nil {
		return nil, err
	}
	if service == "alive" || service == "snapshot" {
		count := func(_, _ []byte) { o.meter.background.Add(1) }
		return &tapped{raw, framer{header: plainHeader, frame: count}, framer{header: plainHeader, frame: count}}, nil
	}
	// A reply, or a cancellation, counts as its call did.
	var calls sync.Map
	count := func(header, body []byte) {
		switch kind, id := header[1], binary.BigEndian.Uint64(header[3:]); kind {
		case kindReady: // part of opening the stream
		case kindCall, kindNotify:
			foreground := o.meter.isForeground(service, o.ID(), to, kind, body)
			if foreground && kind == kindCall {
				calls.Store(id, nil)
			}
			o.meter.of(foreground).Add(1)
		default:
			_, foreground := calls.LoadAndDelete(id)
			o.meter.of(foreground).Add(1)
		}
	}
	return &tapped{raw, framer{header: rpcHeader, frame: count}, framer{header: rpcHeader, frame: count}}, nil
}

type tapped struct {
	rpc.Stream
	in, out framer
}

func (s *tapped) Read(b []byte) (int, error) {
	n, err := s.Stream.Read(b)
	s.in.feed(b[:n])
	return n, err
}

func (s *tapped) Write(b []byte) (int, error) {
	s.out.feed(b)
	return s.Stream.Write(b)
}

// framer finds the frames in one direction of a stream.
type framer struct {
	header  int
	frame   func(header, body []byte)
	pending []byte
}

func (f *framer) feed(b []byte) {
	rest := append(f.pending, b...)
	f.pending = rest[:0]
	for len(rest) >= f.header {
		end := f.header + int(binary.BigEndian.Uint32(rest[f.header-4:]))
		if len(rest) < end {
			break
		}
		f.frame(rest[:f.header], rest[f.header:end])
		rest = rest[end:]
	}
	f.pending = append(f.pending, rest...)
}
