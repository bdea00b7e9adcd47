package dht

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// hang makes a peer accept the DHT's streams and never answer.
func hang(t *testing.T, p *testPeer) {
	p.host.SetStreamHandler(p.prefix+"/kad/1.0.0", func(s network.Stream) {
		<-t.Context().Done()
		_ = s.Reset()
	})
}

func closest(t *testing.T, p *testPeer, point keyspace.Point) []string {
	t.Helper()
	got, err := p.Closest(bounded(t), point)
	must(t, err)
	return got
}

func get(t *testing.T, p *testPeer, key string) string {
	t.Helper()
	value, err := p.Get(bounded(t), key)
	must(t, err)
	return string(value)
}

func TestPointsAreThoseOfKademlia(t *testing.T) {
	p := open(t, newConfig())
	if got, want := PointOf(p.ID()), keyspace.Point(binary.BigEndian.Uint64(p.kad.PeerKey())); got != want {
		t.Errorf("PointOf = %x, and kad-dht places the peer at %x", got, want)
	}
	if PointOf("a") == PointOf("b") {
		t.Error("names that are not IDs share a point")
	}
	for _, point := range []keyspace.Point{0, 1 << 63, 0x5a5a << 48, ^keyspace.Point(0)} {
		at := keyspace.Point(binary.BigEndian.Uint64(kbucket.ConvertKey(keyNear(point))))
		if !keyspace.PrefixOf(point, keyBits).Contains(at) {
			t.Errorf("the key for %x hashes to %x", point, at)
		}
	}
}

func TestClosestAgreesWithASortOfAllPeers(t *testing.T) {
	peers := cluster(t, bucketSize+6)
	random := rand.New(rand.NewPCG(1, 2))
	for _, asker := range peers[:8] {
		point := keyspace.Point(random.Uint64())
		var want []string
		for _, p := range peers {
			if p != asker {
				want = append(want, p.ID())
			}
		}
		slices.SortFunc(want, func(a, b string) int { return cmp.Compare(PointOf(a)^point, PointOf(b)^point) })
		eventually(t, "the lookup finds the nearest", func() bool {
			got := closest(t, asker, point)
			return len(got) == bucketSize && slices.Equal(got[:bucketSize/2], want[:bucketSize/2])
		})
	}
}

func TestClosestLeavesOutDeadAndHungPeers(t *testing.T) {
	t.Parallel()
	peers := cluster(t, 4)
	awaitMesh(t, peers...)
	must(t, peers[2].Close())
	hang(t, peers[3])
	want := []string{peers[1].ID()}
	if got := closest(t, peers[0], PointOf(peers[3].ID())); !slices.Equal(got, want) {
		t.Errorf("Closest = %v, want %v", got, want)
	}
	eventually(t, "a lookup that is cut short has the live peer", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), queryTimeout/10)
		defer cancel()
		got, err := peers[0].Closest(ctx, 0)
		must(t, err)
		return slices.Equal(got, want)
	})
}

func TestLookupsRecoverFromAStallThatEmptiedTheRoutingTable(t *testing.T) {
	t.Parallel()
	near, far, between := proxiedPair(t)
	between.stall()
	if got := closest(t, near, 0); len(got) != 0 {
		t.Fatalf("Closest across a stalled link = %v", got)
	}
	between.resume()
	if got := closest(t, near, 0); !slices.Equal(got, []string{far.ID()}) {
		t.Errorf("Closest after the stall = %v", got)
	}
}

func TestAPeerThatIsAloneKeepsItsOwnRecords(t *testing.T) {
	p := open(t, newConfig())
	if value, err := p.Get(bounded(t), "k"); value != nil || err != nil {
		t.Errorf("Get of no record = %q, %v", value, err)
	}
	must(t, p.Put(bounded(t), "k", []byte("1 one")))
	if got := get(t, p, "k"); got != "1 one" {
		t.Errorf("Get = %q", got)
	}
	if got := closest(t, p, 0); len(got) != 0 {
		t.Errorf("Closest = %v", got)
	}
	if got := p.Lookups(); got != 3 {
		t.Errorf("Lookups = %d after two of Get and one of Closest", got)
	}
}

func TestTheRecordOfHighestRankWins(t *testing.T) {
	const key = "any bytes / \x00\xff"
	a, b := open(t, newConfig()), open(t, newConfig())
	must(t, a.Put(bounded(t), key, []byte("1 old")))
	must(t, b.Put(bounded(t), key, []byte("2 new")))
	must(t, a.Join(bounded(t), b.Addresses()))
	if err := a.Put(bounded(t), key, []byte("1 old")); err == nil {
		t.Error("Put of an outranked record succeeded")
	}
	if got := get(t, a, key); got != "2 new" {
		t.Errorf("Get = %q", got)
	}
	must(t, a.Put(bounded(t), key, []byte("3 newest")))
	must(t, a.Close())
	if got := get(t, b, key); got != "3 newest" {
		t.Errorf("Get after the publisher has gone = %q", got)
	}
}

func TestPutRefusesInvalidRecords(t *testing.T) {
	p := open(t, newConfig())
	if err := p.Put(bounded(t), "k", []byte("unranked")); !errors.Is(err, errNoRank) {
		t.Errorf("Put of a record that Rank refuses: %v", err)
	}
	for key, value := range map[string][]byte{"": []byte("1"), "empty": nil, "huge": bytes.Repeat([]byte("1 "), maxRecord)} {
		if p.Put(bounded(t), key, value) == nil {
			t.Errorf("Put(%q) of %d bytes succeeded", key, len(value))
		}
	}
	if got := get(t, p, "k"); got != "" {
		t.Errorf("Get = %q", got)
	}
}

func TestPutFailsIfNoOtherPeerStoresTheRecord(t *testing.T) {
	cfg := newConfig()
	cfg.Rank = nil
	a, refuser := open(t, newConfig()), open(t, cfg)
	must(t, a.Join(bounded(t), refuser.Addresses()))
	if a.Put(bounded(t), "k", []byte("1")) == nil {
		t.Error("Put succeeded")
	}
}

func TestRecordsGetPastAHungPeer(t *testing.T) {
	t.Parallel()
	peers := cluster(t, 3)
	awaitMesh(t, peers...)
	hang(t, peers[2])
	// Each context ends before a query of the hung peer would.
	eventually(t, "the record is put", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), queryTimeout/2)
		defer cancel()
		return peers[0].Put(ctx, "k", []byte("1")) == nil
	})
	eventually(t, "the record is found", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), queryTimeout/10)
		defer cancel()
		value, err := peers[1].Get(ctx, "k")
		must(t, err)
		return string(value) == "1"
	})
}
