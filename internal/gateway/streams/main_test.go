package streams_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// peers is a real cluster, which all tests share.
var peers []*peer.Peer

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "ctrm-streams-")
	if err == nil {
		if err = startPeers(dir); err == nil && m.Run() != 0 {
			err = errors.New("tests have failed")
		}
		for _, p := range peers {
			err = errors.Join(err, p.Close())
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}
	if err == nil {
		// The fuzzer leaves its handler of interrupts running.
		err = goleak.Find(goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func startPeers(dir string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	first := filepath.Join(dir, "0")
	if _, err := peer.Init(first, state.Settings{}, nil); err != nil {
		return err
	}
	for i := range 3 {
		cfg := peer.Config{Dir: filepath.Join(dir, fmt.Sprint(i)), Listen: "127.0.0.1:0", DisableHTTP: true}
		if i > 0 {
			cfg.Join, cfg.KeyFile = peers[0].Addresses(), datadir.ClusterKeyPath(first)
		}
		p, err := peer.Start(ctx, cfg)
		if err != nil {
			return err
		}
		peers = append(peers, p)
		if err := p.WaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// node is a Store at one of the peers, with its own cache and clock, and with a
// hook on its writes.
type node struct {
	api.Service
	*streams.Store
	t testing.TB
	// clock stands still, at so many milliseconds after noon.
	clock atomic.Int64
	// onWrite, if set, stands in for each write. It is given the real one.
	onWrite atomic.Pointer[writeHook]
	// patchesRead counts what the Store has fetched.
	patchesRead atomic.Int64
}

type writeHook func(req *api.Request, write func() error) error

// noon is so far ahead that the peers' own sweepers see nothing expire.
var noon = time.Date(2200, 1, 1, 12, 0, 0, 0, time.UTC)

func newNode(t testing.TB, at int) *node { return startNode(t, at, time.Hour) }

func startNode(t testing.TB, at int, sweepEvery time.Duration) *node {
	n := &node{Service: peers[at], t: t}
	n.Store = streams.New(streams.Config{Service: n, SweepEvery: sweepEvery, Now: func() time.Time {
		return noon.Add(time.Duration(n.clock.Load()) * time.Millisecond)
	}})
	t.Cleanup(n.Close)
	return n
}

// sweep runs a sweeper at each peer, with its clock at the given time.
func sweep(t testing.TB, after time.Duration) {
	for i := range peers {
		startNode(t, i, 20*time.Millisecond).at(after).StartSweeping()
	}
}

func (n *node) at(after time.Duration) *node {
	n.clock.Store(after.Milliseconds())
	return n
}

func (n *node) hook(h writeHook) { n.onWrite.Store(&h) }

// stopAfter makes the node as good as dead once it has made so many writes.
func (n *node) stopAfter(writes int64) {
	var made atomic.Int64
	n.hook(func(_ *api.Request, write func() error) error {
		if made.Add(1) > writes {
			return api.Errorf(api.OutcomeUnknown, "the peer has stopped")
		}
		return write()
	})
}

func (n *node) Do(ctx context.Context, req *api.Request) (res *api.Response, err error) {
	if req.Op == api.OpList {
		req.Prefix = nameIn(n.t, "") // a test sweeps only its own
	}
	h := n.onWrite.Load()
	if h == nil || !req.Op.Writes() {
		return n.Service.Do(ctx, req)
	}
	err = (*h)(req, func() (err error) {
		res, err = n.Service.Do(ctx, req)
		return err
	})
	return res, err
}

func (n *node) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	return n.Service.Watch(ctx, req, api.Watcher{Deliver: func(page *api.Response) error {
		n.patchesRead.Add(int64(len(page.Patches)))
		return to.Deliver(page)
	}})
}

var (
	runs     sync.Map
	runCount atomic.Int64
)

// nameIn returns a name that no other test has, nor another run of this one.
func nameIn(t testing.TB, name string) string {
	run, _ := runs.LoadOrStore(t, runCount.Add(1))
	return fmt.Sprint(run, "/", name)
}

const plain = "text/plain"

func text(body string) streams.Append { return streams.Append{ContentType: plain, Body: []byte(body)} }

func (n *node) create(name string, spec streams.Spec) streams.Info {
	n.t.Helper()
	if spec.Source == "" {
		spec.ContentType = plain
	}
	info, created, err := n.Create(n.t.Context(), name, spec)
	if must(n.t, err); !created {
		n.t.Fatalf("%s was there already", name)
	}
	return info
}

func (n *node) append(name, body string) streams.Offset {
	n.t.Helper()
	receipt, err := n.Append(n.t.Context(), name, text(body))
	must(n.t, err)
	return receipt.Tail
}

// readFrom returns everything after an offset.
func (n *node) readFrom(name string, from streams.Offset) (string, error) {
	r, err := n.Open(n.t.Context(), name)
	if err != nil {
		return "", err
	}
	defer r.Close()
	var all []byte
	for {
		page, err := r.Read(n.t.Context(), from)
		if all, from = append(all, page.Data...), page.Next; err != nil || page.UpToDate {
			return string(all), err
		}
	}
}

func (n *node) read(name string) (string, error) { return n.readFrom(name, streams.Offset{}) }

func (n *node) wantContent(name, want string) {
	n.t.Helper()
	if got, err := n.read(name); err != nil || got != want {
		n.t.Fatalf("%s holds %.100q (%d bytes), %v; want %.100q (%d bytes)", name, got, len(got), err, want, len(want))
	}
}

func (n *node) head(name string) error {
	_, err := n.Head(n.t.Context(), name)
	return err
}

func document(t testing.TB, name string) (*api.Response, error) {
	return peers[0].Do(t.Context(), &api.Request{Op: api.OpGet, Name: name})
}

// awaitDropped waits, without asking for the streams, until their documents are gone.
func awaitDropped(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		until(t, func() error {
			if _, err := document(t, name); api.CodeOf(err) != api.NotFound {
				return errors.Join(fmt.Errorf("%s is still there", name), err)
			}
			return nil
		})
	}
}

func until(t testing.TB, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	must(t, rig.Until(ctx, check))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t testing.TB, err error, want api.Code) {
	t.Helper()
	if api.CodeOf(err) != want {
		t.Fatalf("got %v, want %q", err, want)
	}
}

func reasonOf(err error) streams.Reason {
	if r, ok := errors.AsType[*streams.Refusal](err); ok {
		return r.Reason
	}
	return 0
}
