package suites

import (
	"bytes"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

// ledger has each document's committed updates: those that a requester was told
// of, and those that any holder stored as committed.
type ledger map[string]map[stamped]bool

type stamped struct {
	timestamp uint64
	data      string
}

func (l ledger) note(document string, v protocol.Value) {
	if l[document] == nil {
		l[document] = map[stamped]bool{}
	}
	l[document][stamped{v.Version, string(v.Data)}] = true
}

// audit sorts the updates by timestamp. One is continuous if its timestamp is one
// above that of the update before it, and a repeat if it is the same.
func (l ledger) audit() (updates, continuous, repeats int) {
	for _, committed := range l {
		var timestamps []uint64
		for update := range committed {
			timestamps = append(timestamps, update.timestamp)
		}
		slices.Sort(timestamps)
		previous := uint64(0)
		for _, timestamp := range timestamps {
			switch updates++; timestamp {
			case previous + 1:
				continuous++
			case previous:
				repeats++
			}
			previous = timestamp
		}
	}
	return updates, continuous, repeats
}

// keepUpdating has some writers update each document until a time, each pausing
// a second on average between updates. requester names a writer's peer.
func (s setting) keepUpdating(net sim.Network, l ledger, writers int, until time.Duration, requester func(writer int) int) figures {
	var requests, succeeded int
	net.Parallel(writers*len(s.documents), func(writer int) {
		document, r := s.documents[writer/writers], s.random("writer", writer)
		for n := 0; net.Now() < until; n++ {
			net.Sleep(exponential(r, time.Second))
			data := payload(writer, n)
			timestamp, err := net.Update(requester(writer), document, data)
			if !void(err) {
				requests++
			}
			if err == nil {
				succeeded++
				l.note(document, protocol.Value{Data: data, Version: timestamp})
			}
		}
	})
	// Updates whose outcome is still open get the time to commit.
	net.Sleep(5 * time.Second)
	updates, continuous, repeats := l.audit()
	return figures{
		"rate": ratio(continuous, updates), "repeats": float64(repeats), "gaps": float64(updates - continuous - repeats),
		"updates": float64(updates), "update-success": ratio(succeeded, requests),
	}
}

// continuity keeps two writers on each document under churn. A writer moves to
// another peer when its own departs.
func (s setting) continuity(net sim.Network, l ledger, length time.Duration) figures {
	const writers = 2
	peers := s.replacePeers(net)
	seats, moves := make([]int, writers*len(s.documents)), make([]int, writers*len(s.documents))
	return s.keepUpdating(net, l, writers, length, func(writer int) int {
		if moves[writer] == 0 || !peers.has(seats[writer]) {
			seats[writer] = peers.pick(s.random("seat", writer, moves[writer]))
			moves[writer]++
		}
		return seats[writer]
	})
}

// partition cuts a share of the peers off for a minute, with a writer for each
// document on either side.
func (s setting) partition(net sim.Network, l ledger, share float64) figures {
	cut := min(max(int(share*float64(s.Peers)), 1), s.Peers-1)
	net.Go(func() {
		net.Sleep(15 * time.Second)
		net.Partition(func(peer int) bool { return peer < cut })
		net.Sleep(time.Minute)
		net.Partition(nil)
	})
	return s.keepUpdating(net, l, 2, 90*time.Second, func(writer int) int {
		r := s.random("seat", writer)
		if writer%2 == 0 {
			return r.IntN(cut)
		}
		return cut + r.IntN(s.Peers-cut)
	})
}

// consistency makes one trial on each document: some peers update it at once,
// and when all have their answer others read it. The trial is consistent if
// every reader that gets data gets the same, and that is one of the updates.
func (s setting) consistency(net sim.Network, peers *population, updaters, readers int) figures {
	var trials, consistent, reads, answered int
	net.Parallel(len(s.documents), func(d int) {
		document, acknowledged := s.documents[d], false
		written := make([][]byte, updaters)
		net.Parallel(updaters, func(i int) {
			written[i] = payload(document, "updater", i)
			if _, err := net.Update(peers.pick(s.random("updater", d, i)), document, written[i]); err == nil {
				acknowledged = true
			}
		})
		var seen [][]byte
		net.Parallel(readers, func(i int) {
			v, err := net.Read(peers.pick(s.random("reader", d, i)), document)
			if !void(err) {
				reads++
			}
			if err == nil {
				answered++
				seen = append(seen, v.Data)
			}
		})
		if !acknowledged || len(seen) == 0 {
			return
		}
		trials++
		if len(slices.CompactFunc(seen, bytes.Equal)) == 1 && slices.ContainsFunc(written, func(data []byte) bool { return bytes.Equal(data, seen[0]) }) {
			consistent++
		}
	})
	return figures{"rate": ratio(consistent, trials), "read-success": ratio(answered, reads)}
}
