package directory

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// world is a network whose DHT answers as the test says.
type world struct {
	*rpctest.Net
	near    []string
	records sync.Map
	lookups atomic.Int64
}

type overlay struct {
	*rpctest.Node
	*world
	id string
}

func (o overlay) ID() string { return o.id }

func (o overlay) Closest(context.Context, keyspace.Point) ([]string, error) {
	o.lookups.Add(1)
	return o.near, nil
}

func (o overlay) Put(_ context.Context, key string, value []byte) error {
	_, err := Rank(key, value)
	if err == nil {
		o.records.Store(key, value)
	}
	return err
}

func (o overlay) Get(_ context.Context, key string) ([]byte, error) {
	value, _ := o.records.Load(key)
	record, _ := value.([]byte)
	return record, nil
}

func (w *world) join(t *testing.T, id string) *Directory {
	node := w.Join(id)
	d := New(overlay{node, w, id})
	t.Cleanup(func() {
		d.Close()
		node.Close()
	})
	return d
}

const point = 0b011 << 61

func describe(length uint8, term, epoch uint64, responsible string, members ...string) state.Descriptor {
	desc := state.Descriptor{Prefix: keyspace.PrefixOf(point, length), Term: term, Epoch: epoch, Responsible: responsible}
	for _, m := range members {
		desc.Members = append(desc.Members, api.Member{Peer: m})
	}
	return desc
}

// insist doubts, as a failing request does, until the point's responsible peer
// is the wanted one.
func insist(t *testing.T, d *Directory, want string) {
	t.Helper()
	for range 100 {
		if desc := d.Find(point); desc != nil && desc.Responsible == want {
			return
		}
		d.Doubt(point)
		time.Sleep(50 * time.Millisecond)
	}
	t.Fatalf("still at %+v", d.Find(point))
}

func TestOldNewsNeverReplacesNew(t *testing.T) {
	d := (&world{Net: rpctest.New()}).join(t, "me")
	d.Learn(describe(1, 5, 10, "a", "a", "b"))
	d.Learn(describe(1, 4, 20, "b", "a", "c")) // a deposed peer that has applied more
	d.Learn(describe(1, 6, 15, "", "x"))       // an election under way
	d.Learn(describe(0, 9, 99, "parent", "p"))
	g := d.Find(point).Group()
	if got := fmt.Sprintln(g.Prefix, g.Responsible, g.Members); got != "0 a [{a false} {c false}]\n" {
		t.Fatalf("got %s", got)
	}
	var cover []string
	for _, desc := range d.Cover() {
		cover = append(cover, desc.Prefix.String()+"="+desc.Responsible)
	}
	if fmt.Sprint(cover) != "[0=a 1=parent]" {
		t.Fatalf("the cover is %v", cover)
	}
}

func TestMembersAreAskedBeforeTheDHT(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{Net: rpctest.New()}
		me := w.join(t, "me")
		me.Learn(describe(0, 1, 1, "dead", "dead", "b"))
		w.join(t, "b").Learn(describe(1, 2, 5, "b", "b"))
		if insist(t, me, "b"); w.lookups.Load() != 0 {
			t.Errorf("%d lookups were made", w.lookups.Load())
		}
	})
}

func TestAGroupWhoseMembersHaveAllChangedIsFoundThroughThePeersNearIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{Net: rpctest.New(), near: []string{"near"}}
		me := w.join(t, "me")
		me.Learn(describe(0, 1, 1, "dead", "dead"))
		w.join(t, "near").Learn(describe(2, 3, 9, "new", "new"))
		insist(t, me, "new")
	})
}

func TestAGroupThatNoNearPeerKnowsIsFoundByItsRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{Net: rpctest.New()}
		if err := w.join(t, "far").Publish(t.Context(), describe(2, 3, 9, "far", "far")); err != nil {
			t.Fatal(err)
		}
		insist(t, w.join(t, "me"), "far")
	})
}

func TestRecordsAreValidated(t *testing.T) {
	good, empty := describe(2, 3, 9, "a", "a"), describe(2, 3, 9, "a")
	for key, value := range map[string][]byte{"group-1": wire.Marshal(&good), "group-01": wire.Marshal(&empty), "group-": {0xc1}} {
		if _, err := Rank(key, value); err == nil {
			t.Errorf("the record under %q passed", key)
		}
	}
}

func TestARecoveredGroupDisplacesTheHalvesOfTheHistoryItGaveUp(t *testing.T) {
	d := (&world{Net: rpctest.New()}).join(t, "me")
	half, recovered := describe(1, 9, 99, "old", "old"), describe(0, 1, 1, "keeper", "keeper")
	recovered.Era = 1
	for _, desc := range []state.Descriptor{half, recovered, half} {
		d.Learn(desc)
	}
	if got := d.Find(point).Responsible; got != "keeper" {
		t.Fatalf("got %s", got)
	}
}

func TestADeepGroupIsFoundThoughTheRecordsOfItsAncestorsHaveExpired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{Net: rpctest.New()}
		if err := w.join(t, "far").Publish(t.Context(), describe(11, 3, 9, "far", "far")); err != nil {
			t.Fatal(err)
		}
		insist(t, w.join(t, "me"), "far")
	})
}
