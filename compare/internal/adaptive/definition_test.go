package adaptive

import (
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

func TestADocumentFollowsItsKeysAsPeersJoinAKademliaNetwork(t *testing.T) {
	const replicas = 4
	cfg := sim.Config{Seed: 1, Peers: 10, Latency: 10 * time.Millisecond}
	err := sim.Run(t.Context(), cfg, Definition(Config{Replicas: replicas, Estimator: Fixed}), func(n sim.Network) {
		for i, data := range []string{"a", "b"} {
			if version, err := n.Update(i, doc, []byte(data)); err != nil || version != uint64(i+1) {
				t.Errorf("update %q: %d, %v", data, version, err)
			}
		}
		for range 50 {
			n.Join()
			n.Sleep(5 * time.Second)
		}
		early, all := 0, 0
		for peer := range n.Peers() {
			all += n.Protocol(peer).Stored()
			if peer < cfg.Peers {
				early = all
			}
		}
		if all != replicas || early == replicas {
			t.Errorf("%d replicas, %d of them at the first peers", all, early)
		}
		if value, err := n.Read(n.Peers()-1, doc); err != nil || string(value.Data) != "b" {
			t.Errorf("read %q, %v", value.Data, err)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestPeersOfAStableKademliaNetworkAimForFewerReplicas(t *testing.T) {
	cfg := sim.Config{Seed: 1, Peers: 30, Latency: 10 * time.Millisecond}
	err := sim.Run(t.Context(), cfg, Definition(Config{Replicas: 5}), func(n sim.Network) {
		if _, err := n.Update(0, doc, []byte("a")); err != nil {
			t.Error(err)
		}
		n.Sleep(2 * time.Minute)
		adapted := false
		for peer := range n.Peers() {
			adapted = adapted || n.Protocol(peer).(timed).Replicas() == minReplicas
		}
		if _, err := n.Read(1, doc); err != nil || !adapted {
			t.Errorf("read: %v; a peer adapted: %v", err, adapted)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}
