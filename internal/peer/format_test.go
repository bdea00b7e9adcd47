package peer_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/state"
)

// testdata/format1 is the directory of a peer that was killed, so its last
// update is only in the logs. It must open in every later release: never
// regenerate it. Its keys belong to no real cluster.
func TestADataDirectoryOfFormatOneOpensWhole(t *testing.T) {
	c := &cluster{t: t, ctx: t.Context(), dir: t.TempDir()}
	t.Cleanup(c.close)
	old := c.newNode()
	c.must(os.CopyFS(old.cfg.Dir, os.DirFS("testdata/format1")))
	c.start(old)
	c.ready(old)
	// A newcomer gets the same from a snapshot.
	newcomer := c.add()
	c.ready(newcomer)

	for _, n := range c.nodes {
		cl := n.Client()
		content := func(name, want string, opts ...client.ReadOption) {
			t.Helper()
			if doc, err := cl.Get(c.ctx, name, opts...); string(doc.Content) != want {
				t.Errorf("%s holds %.40q, %v", name, doc.Content, err)
			}
		}
		content("text", "Hello é😀!")
		content("text", strings.Repeat("é😀", 400), client.At(1))
		content("json", `{"n":1.50}`)
		if _, err := cl.Patches(c.ctx, "text", 0); !errors.Is(err, client.ErrTrimmed) {
			t.Errorf("the trimmed patch gave %v", err)
		}
		if page, err := cl.Patches(c.ctx, "log", 1); err != nil || len(page.Patches) != 2 || string(page.Patches[1].Data) != "three" {
			t.Errorf("the log is %+v, %v", page, err)
		}
		if snapshot, err := cl.Snapshot(c.ctx, "log"); string(snapshot.Data) != "state" || snapshot.Timestamp != 2 {
			t.Errorf("the snapshot is %+v, %v", snapshot, err)
		}
		if commit, err := cl.Append(c.ctx, "log", []byte("three"), client.Key("k")); commit != (client.Commit{First: 3, Last: 3, Duplicate: true}) {
			t.Errorf("the retry gave %+v, %v", commit, err)
		}
		if _, err := cl.Append(c.ctx, "log", []byte("x"), client.Key("never")); !errors.Is(err, client.ErrAborted) {
			t.Errorf("the aborted key gave %v", err)
		}
	}
	if commit, err := old.Client().Append(c.ctx, "gone", []byte("x")); commit.First != 2 || old.logged(state.Rebuilding) > 0 {
		t.Errorf("the deleted name went on with %+v, %v", commit, err)
	}
}
