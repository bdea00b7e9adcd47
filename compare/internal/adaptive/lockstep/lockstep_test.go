package lockstep

import (
	"math"
	"strconv"
	"testing"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

func TestRequestsReachTheNearestOnlinePeer(t *testing.T) {
	n, sessions := New(1, 40, adaptive.Config{}), NewSessions(1, 40)
	for unit := range 50 {
		online := sessions.Next(float64(unit) / 100)
		n.Step(online)
		for range 100 {
			key := protocol.Key(n.rand.Uint64())
			want := n.nodes[online[0]]
			for _, i := range online {
				if n.nodes[i].id^key < want.id^key {
					want = n.nodes[i]
				}
			}
			if got := n.responsible(key); got != want {
				t.Fatalf("%x goes to %x, want %x", key, got.id, want.id)
			}
		}
	}
}

func TestEveryReplicaAtAnOnlinePeerCanBeRead(t *testing.T) {
	const peers, documents = 60, 200
	n, sessions := New(1, peers, adaptive.Config{Replicas: 1, Immutable: true, Estimator: adaptive.Fixed}), NewSessions(1, peers)
	// Documents stored while most peers are away must move as those return.
	online := sessions.Next(0.2)
	n.Step(online)
	for i := range documents {
		if _, err := n.Peer(online[0]).Update(strconv.Itoa(i), nil); err != nil {
			t.Fatal(err)
		}
	}
	for range 40 {
		online = sessions.Next(0.4)
		n.Step(online)
		stored, read := 0, 0
		for _, i := range online {
			stored += n.Peer(i).Stored()
		}
		for i := range documents {
			if _, err := n.Peer(online[0]).Read(strconv.Itoa(i)); err == nil {
				read++
			}
		}
		if read != stored {
			t.Fatalf("%d replicas are online, but %d can be read", stored, read)
		}
	}
	if n.Messages[adaptive.Moving] == 0 {
		t.Fatal("nothing moved")
	}
}

func TestSessionsHaveTheGivenShareAndMeanLength(t *testing.T) {
	const peers, units = 400, 300
	for _, want := range []float64{0.2, 0.5} {
		s, lastSeen := NewSessions(1, peers), map[int]int{}
		var online, sessions float64
		for unit := 2; unit < 2+units; unit++ {
			for _, i := range s.Next(want) {
				online++
				if lastSeen[i] != unit-1 {
					sessions++
				}
				lastSeen[i] = unit
			}
		}
		if share, length := online/peers/units, online/sessions; math.Abs(share-want) > 0.005 || math.Abs(length-meanSession) > 0.1 {
			t.Errorf("at %v: a share of %v, sessions of %v", want, share, length)
		}
	}
}
