package model

import (
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// The bytes of parts of the product's messages. They matter only to the time
// that a message takes on a slow link.
const (
	envelopeSize = 150 // a group's anchor, and the IDs of two members
	memberSize   = 66
	commandSize  = 110 // without the name and the data
)

// nobody stands for no peer.
const nobody protocol.Peer = 0

// descriptor says where a group was last known to be. It never changes.
type descriptor struct {
	prefix      keyspace.Prefix
	term, epoch uint64
	responsible protocol.Peer
	members     []member
}

func (d *descriptor) Size() int {
	if d == nil {
		return 0
	}
	return 2*memberSize + memberSize*len(d.members)
}

func (c *command) size() int {
	if c == nil {
		return 0
	}
	return commandSize + len(c.document) + len(c.data)*4/3
}

// Between any peers.
type (
	// task is a request on its way to its group: an update if it has a command,
	// a read if it has a document, and otherwise a question for the group itself.
	task struct {
		point    keyspace.Point
		document string
		command  *command
	}
	answer struct {
		final bool
		value protocol.Value
		err   error
		// unknown says that an update may have taken effect.
		unknown bool
		hint    *descriptor
	}
	// where is answered with a *descriptor.
	where        struct{ point keyspace.Point }
	putRecord    struct{ *descriptor }
	introduction struct{ *descriptor }
	// censusProbe is answered with an *availability.Reply.
	censusProbe struct{}
)

func (t task) Size() int   { return max(t.command.size(), commandSize/2) }
func (a answer) Size() int { return a.hint.Size() + len(a.value.Data)*4/3 }

// envelope carries a message between members. Without a replica, the answer is nil.
type envelope struct {
	anchor keyspace.Point
	body   any
}

func (e envelope) Size() int {
	size := envelopeSize
	if m, ok := e.body.(appendEntries); ok && m.last != nil {
		after := uint64(0)
		if m.prev != nil {
			after = m.prev.index
		}
		for _, entry := range m.last.since(after) {
			size += 16 + entry.command.size()
		}
	}
	return size
}

type (
	// appendEntries carries the entries after prev up to last. With neither it
	// is a heartbeat, and with only last it is a snapshot.
	appendEntries struct {
		term, commit uint64
		prev, last   *entry
	}
	appended struct {
		term, lastIndex uint64
		success         bool
		// watched says that the member has had a reader lately.
		watched bool
	}
	requestVote struct {
		term        uint64
		last        *entry
		pre, urgent bool
	}
	vote struct {
		term    uint64
		granted bool
	}
	probe    struct{}
	standing struct {
		term                                uint64
		last                                *entry
		leading, leaderless, electing, able bool
	}
	// readIndex is answered with a confirmed, and so is amRemoved if it is true.
	readIndex struct{ applied uint64 }
	amRemoved struct{}
	confirmed struct{ index uint64 }
	takeOver  struct{ term uint64 }
)

func (standing) Size() int { return 32 }
