package backup

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

// patience is long enough for a loaded machine; no test waits it out.
const patience = 2 * time.Minute

var shared struct {
	once    sync.Once
	cluster *devcluster.Cluster
	err     error
	spaces  atomic.Int64
}

func TestMain(m *testing.M) {
	code := m.Run()
	if shared.cluster != nil {
		if err := shared.cluster.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t testing.TB, cluster *devcluster.Cluster) *client.Client {
	t.Helper()
	var addresses []string
	for _, peer := range cluster.Peers() {
		addresses = append(addresses, peer.URL())
	}
	c, err := client.New(addresses, client.WithRetryWindow(patience))
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// newCluster starts peers that the test has to itself.
func newCluster(t testing.TB, peers int) (*space, *devcluster.Cluster) {
	t.Helper()
	cluster, err := devcluster.Start(t.Context(), devcluster.Config{Peers: peers, HTTP: "127.0.0.1:0"})
	check(t, err)
	t.Cleanup(func() { check(t, cluster.Close()) })
	return &space{Client: connect(t, cluster), t: t}, cluster
}

// newSpace returns what looks like an empty cluster, and is quicker to make.
func newSpace(t testing.TB) *space {
	t.Helper()
	shared.once.Do(func() {
		shared.cluster, shared.err = devcluster.Start(context.Background(), devcluster.Config{Peers: 1, HTTP: "127.0.0.1:0"})
	})
	check(t, shared.err)
	return &space{Client: connect(t, shared.cluster), t: t, prefix: fmt.Sprint(shared.spaces.Add(1), "/")}
}

// space is the names under one prefix of a real cluster.
type space struct {
	*client.Client
	t      testing.TB
	prefix string
	// before, if set, runs ahead of each request, and can fail it.
	before func(name string, write bool) error
}

// with returns the same space with a hook.
func (s *space) with(before func(name string, write bool) error) *space {
	hooked := *s
	hooked.before = before
	return &hooked
}

func (s *space) hook(name string, write bool) error {
	if s.before == nil {
		return nil
	}
	return s.before(name, write)
}

// readOnly fails the test if anything is written.
func (s *space) readOnly() *space {
	return s.with(func(name string, write bool) error {
		if write {
			s.t.Errorf("%q was written", name)
		}
		return nil
	})
}

func (s *space) List(ctx context.Context, prefix string, opts ...client.ReadOption) iter.Seq2[client.Listing, error] {
	return func(yield func(client.Listing, error) bool) {
		if err := s.hook(prefix, false); err != nil {
			yield(client.Listing{}, err)
			return
		}
		for row, err := range s.Client.List(ctx, s.prefix+prefix, opts...) {
			if row.Name = strings.TrimPrefix(row.Name, s.prefix); !yield(row, err) {
				return
			}
		}
	}
}

func (s *space) Get(ctx context.Context, name string, opts ...client.ReadOption) (client.Document, error) {
	if err := s.hook(name, false); err != nil {
		return client.Document{}, err
	}
	return s.Client.Get(ctx, s.prefix+name, opts...)
}

func (s *space) Patches(ctx context.Context, name string, after uint64, opts ...client.ReadOption) (client.Page, error) {
	if err := s.hook(name, false); err != nil {
		return client.Page{}, err
	}
	return s.Client.Patches(ctx, s.prefix+name, after, opts...)
}

func (s *space) Snapshot(ctx context.Context, name string, opts ...client.ReadOption) (client.Snapshot, error) {
	if err := s.hook(name, false); err != nil {
		return client.Snapshot{}, err
	}
	return s.Client.Snapshot(ctx, s.prefix+name, opts...)
}

func (s *space) Seed(ctx context.Context, name string, t client.Type, through uint64, content []byte) error {
	if err := s.hook(name, true); err != nil {
		return err
	}
	return s.Client.Seed(ctx, s.prefix+name, t, through, content)
}

func (s *space) AppendBatch(ctx context.Context, name string, patches [][]byte, opts ...client.UpdateOption) (client.Commit, error) {
	if err := s.hook(name, true); err != nil {
		return client.Commit{}, err
	}
	return s.Client.AppendBatch(ctx, s.prefix+name, patches, opts...)
}

func (s *space) PutSnapshot(ctx context.Context, name string, at uint64, data []byte) error {
	if err := s.hook(name, true); err != nil {
		return err
	}
	return s.Client.PutSnapshot(ctx, s.prefix+name, at, data)
}

func batchOf(patches ...string) [][]byte {
	batch := make([][]byte, len(patches))
	for i, patch := range patches {
		batch[i] = []byte(patch)
	}
	return batch
}

// step makes one write to a name, and returns the document that should result.
type step func(s *space, name string, d doc) (doc, error)

// doc is all that can be read of a name. Contents are those at the trim mark
// and at the latest timestamp.
type doc struct {
	Type               client.Type
	Trimmed, Timestamp uint64
	Start, Content     string
	Patches            []string
	Snapshot           string
}

func snapshotOf(at uint64, data string) string { return fmt.Sprintf("%d:%s", at, data) }

func (d doc) String() string {
	return fmt.Sprintf("{%s (%d, %d] %.40q to %.40q by %.20q, snapshot %.40q}",
		d.Type, d.Trimmed, d.Timestamp, d.Start, d.Content, d.Patches[:min(len(d.Patches), 8)], d.Snapshot)
}

// read returns a name that nothing is writing to.
func (s *space) read(name string) doc {
	s.t.Helper()
	ctx := s.t.Context()
	now, err := s.Get(ctx, name)
	if errors.Is(err, client.ErrNotFound) {
		row, err := lookUp(ctx, s, name)
		check(s.t, err)
		return doc{Trimmed: row.Timestamp, Timestamp: row.Timestamp}
	}
	check(s.t, err)
	start, err := s.Get(ctx, name, client.At(now.Trimmed))
	check(s.t, err)
	d := doc{Type: now.Type, Trimmed: now.Trimmed, Timestamp: now.Timestamp, Start: string(start.Content), Content: string(now.Content)}
	for at := d.Trimmed; at < d.Timestamp; {
		page, err := s.Patches(ctx, name, at, client.Limit(10_000))
		check(s.t, err)
		for _, patch := range page.Patches {
			d.Patches, at = append(d.Patches, string(patch.Data)), patch.Timestamp
		}
	}
	if snapshot, err := s.Snapshot(ctx, name); err == nil {
		d.Snapshot = snapshotOf(snapshot.Timestamp, string(snapshot.Data))
	} else if !errors.Is(err, client.ErrNotFound) && !errors.Is(err, client.ErrWrongType) {
		s.t.Fatal(err)
	}
	return d
}

func (s *space) readAll() map[string]doc {
	s.t.Helper()
	all := map[string]doc{}
	for row, err := range s.List(s.t.Context(), "", client.Deleted()) {
		check(s.t, err)
		all[row.Name] = s.read(row.Name)
	}
	return all
}

func (s *space) holds(want map[string]doc) {
	s.t.Helper()
	got := s.readAll()
	for name := range want {
		if !reflect.DeepEqual(got[name], want[name]) {
			s.t.Errorf("%q is\n%v, want\n%v", name, got[name], want[name])
		}
	}
	if len(got) != len(want) {
		s.t.Errorf("there are %d names, want %d", len(got), len(want))
	}
}

// do makes the writes, and returns each state that the name passes through.
func (s *space) do(name string, d doc, steps ...step) (states []doc, err error) {
	for _, step := range steps {
		if d, err = step(s, name, d); err != nil {
			return states, err
		}
		states = append(states, d)
	}
	return states, nil
}

// make is do for a new name, on the test's goroutine. It returns the last state.
func (s *space) make(name string, steps ...step) doc {
	s.t.Helper()
	states, err := s.do(name, doc{}, steps...)
	check(s.t, err)
	return states[len(states)-1]
}

// add appends a patch for each word, to a log or to a text that gets the word
// put in front. The type counts only for a new document.
func add(t client.Type, words ...string) step {
	return func(s *space, name string, d doc) (doc, error) {
		if d.Type == "" {
			d.Type = t
		}
		d.Patches = d.Patches[:len(d.Patches):len(d.Patches)]
		for _, word := range words {
			if d.Type == client.Text {
				d.Content, word = word+d.Content, string(client.TextPatch(client.Splice{Inserted: word}))
			}
			d.Patches = append(d.Patches, word)
		}
		d.Timestamp += uint64(len(words))
		_, err := s.AppendBatch(s.t.Context(), name, batchOf(d.Patches[len(d.Patches)-len(words):]...), client.OfType(d.Type))
		return d, err
	}
}

// trim keeps the last patches. The words of a text must have one byte each.
func trim(keep int) step {
	return func(s *space, name string, d doc) (doc, error) {
		if len(d.Patches) <= keep {
			return d, nil
		}
		d.Trimmed, d.Patches = d.Timestamp-uint64(keep), append([]string(nil), d.Patches[len(d.Patches)-keep:]...)
		if d.Type == client.Text {
			d.Start = d.Content[keep:]
		}
		_, err := s.Trim(s.t.Context(), s.prefix+name, d.Trimmed)
		return d, err
	}
}

// snap gives a log a snapshot at its latest timestamp.
func snap(data string) step {
	return func(s *space, name string, d doc) (doc, error) {
		if d.Type != client.Log {
			return d, nil
		}
		d.Snapshot = snapshotOf(d.Timestamp, data)
		return d, s.PutSnapshot(s.t.Context(), name, d.Timestamp, []byte(data))
	}
}

func remove(s *space, name string, d doc) (doc, error) {
	if d.Type == "" {
		return d, nil
	}
	return doc{Trimmed: d.Timestamp, Timestamp: d.Timestamp}, s.Delete(s.t.Context(), s.prefix+name)
}

// pages are words that take three pages to read.
func pages() []string {
	var words []string
	for _, letter := range "abcde" {
		words = append(words, strings.Repeat(string(letter), 600<<10))
	}
	return words
}

func (s *space) save() string {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "backup")
	_, err := Save(s.t.Context(), s, path, nil)
	check(s.t, err)
	return path
}

func (s *space) restore(path string, resume bool) error {
	_, err := Restore(s.t.Context(), s, path, Options{Resume: resume})
	return err
}

func restored(t testing.TB, path string) *space {
	t.Helper()
	s := newSpace(t)
	check(t, s.restore(path, false))
	return s
}
