package simulation

import (
	"math"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/integration/simulation/network"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// These rules are broken long before a client could tell, and far more often.
const (
	ruleOneVote     = "one vote"
	ruleWholeAppend = "whole appends"
	ruleWireFormat  = "wire format"
)

// The types below repeat the messages between members. Peers of different releases
// exchange them, so they do not change with the code of package group.
const (
	verbAppend = 1
	verbVote   = 2
)

type envelope struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Verb     uint8
	Group    keyspace.Point
	Era      uint64
	From, To string
}

type appendRequest struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, PrevIndex, PrevTerm, Commit, Acked uint64
	Entries                                  []logEntry
}

// logEntry leaves out the type and the data that follow, which the codec skips.
type logEntry struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term uint64
}

type voteRequest struct {
	Term        uint64
	Last        position
	Pre, Urgent bool
}

type position struct {
	Term  uint64 `codec:"term"`
	Index uint64 `codec:"index"`
}

type voteReply struct {
	Term    uint64
	Granted bool
}

// vote is a request that was granted: envelope.To has voted for envelope.From.
type vote struct {
	envelope
	term uint64
}

func peerOf(member string) string {
	peer, _, _ := strings.Cut(member, "/")
	return peer
}

// observe is the network's Observe.
func (w *world) observe(call network.Call) (onReply func([]byte)) {
	if call.Service != "control" && call.Service != "entries" {
		return nil
	}
	var env envelope
	body, err := wire.Next(call.Body, &env)
	switch {
	case err != nil:
	case env.Verb == verbAppend && call.Service == "entries":
		var req appendRequest
		if err = wire.Unmarshal(body, &req); err == nil {
			w.checkAppend(env, &req)
		}
	case env.Verb == verbVote:
		var req voteRequest
		if err = wire.Unmarshal(body, &req); err == nil && !req.Pre {
			return func(reply []byte) { w.checkVote(vote{env, req.Term}, reply) }
		}
	}
	if err != nil {
		w.locked(func() { w.violate(ruleWireFormat, "%s sent a message that cannot be read: %v", call.From, err) })
	}
	return nil
}

// checkAppend looks for a sender that was deposed while it read its log. A member
// that still trusts it would join its successor's entries to its own.
func (w *world) checkAppend(env envelope, req *appendRequest) {
	latest := req.PrevTerm
	for _, e := range req.Entries {
		latest = max(latest, e.Term)
	}
	if latest > req.Term {
		w.locked(func() {
			w.violate(ruleWholeAppend, "%s, as responsible for group %016x in term %d, sent %s a part of its log from term %d",
				env.From, env.Group, req.Term, env.To, latest)
		})
	}
}

func (w *world) checkVote(v vote, data []byte) {
	var reply voteReply
	err := wire.Unmarshal(data, &reply)
	w.locked(func() {
		if err != nil {
			w.violate(ruleWireFormat, "%s sent a vote that cannot be read: %v", v.To, err)
		}
		if !reply.Granted || slices.Contains(w.votes, v) {
			return
		}
		for _, other := range w.votes {
			if other.To == v.To && other.Group == v.Group && other.Era == v.Era && other.term == v.term {
				w.violate(ruleOneVote, "%s voted for both %s and %s in term %d of group %016x", v.To, other.From, v.From, v.term, v.Group)
			}
		}
		w.votes = append(w.votes, v)
		if voter := w.peer(peerOf(v.To)); voter.process != nil {
			w.nemesis.notice(voter, voteSent)
		}
	})
}

// challengeVotes asks a peer that has restarted to cast its last vote in each group
// again, for a rival. A real rival is rarely at hand just then. A member that has
// kept its vote refuses, and is left as it was; checkVote catches any other.
func (w *world) challengeVotes(p *peer) {
	var last []vote
	w.locked(func() {
		for _, v := range slices.Backward(w.votes) {
			if peerOf(v.To) == p.id && !slices.ContainsFunc(last, func(later vote) bool { return later.Group == v.Group }) {
				last = append(last, v)
			}
		}
	})
	for _, v := range last {
		v.From = peerOf(v.From) + "/rival"
		req := voteRequest{Term: v.term, Last: position{Term: v.term, Index: math.MaxUint32}, Urgent: true}
		call := network.Call{From: peerOf(v.From), To: p.id, Service: "control", Body: wire.Append(wire.Marshal(&v.envelope), &req)}
		if _, err := w.net.Send(call); err == nil {
			w.locked(func() { w.reached[challenges]++ })
		}
	}
}
