// Package state holds the types that pass between the update protocol, the
// groups and the router. They are internal so that they can change without
// breaking the importable packages that speak in them.
package state

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// Documents is what the update protocol keeps for a group as a whole.
type Documents struct {
	// Prefix is the part of the hash space that the group owns.
	Prefix keyspace.Prefix `codec:"prefix"`
	// Generation is the generation in which update keys are bound now, and
	// Age is how long it has lasted, at least.
	Generation uint64        `codec:"generation"`
	Age        time.Duration `codec:"age"`
}

// Outcome is the result of one command.
type Outcome struct {
	Document keyspace.Hash
	Response *api.Response
	// Err is an *api.Error for a refusal, or a *RetryError.
	Err error
}

// ErrOutside refuses, without effect, a request for a document that the group
// does not own. The request must be routed again.
var ErrOutside = NotApplied("the document has moved to another group")

// RetryError is a failure that another attempt, perhaps at another peer, may
// overcome.
type RetryError struct {
	Reason string `codec:"reason"`
	// Unknown says that a write may have taken effect, or may yet.
	Unknown bool `codec:"unknown"`
}

func (e *RetryError) Error() string { return e.Reason }

// NotApplied returns a RetryError for an attempt that had no effect.
func NotApplied(format string, args ...any) error {
	return &RetryError{Reason: fmt.Sprintf(format, args...)}
}

// Unknown returns a RetryError for a write that may take effect.
func Unknown(format string, args ...any) error {
	return &RetryError{Reason: fmt.Sprintf(format, args...), Unknown: true}
}

// Settings are fixed when a cluster is created, and kept by every group.
type Settings struct {
	// Replicas is r, the number of voters that a group should have.
	Replicas int `codec:"replicas"`
	// AckThreshold is δ. It counts where it is above a majority.
	AckThreshold int `codec:"ack_threshold"`
	// Placement names the policy, or is empty for the default.
	Placement string `codec:"placement,omitempty"`
	// With a Target for the chance of a live majority, groups have from Replicas
	// to MaxReplicas voters.
	Target      float64 `codec:"target,omitempty"`
	MaxReplicas int     `codec:"max_replicas,omitempty"`
}

// Policy returns the name of the placement policy.
func (s Settings) Policy() string { return cmp.Or(s.Placement, placement.Names[0]) }

// Descriptor says where a group was last known to be. It is only ever a hint.
type Descriptor struct {
	Prefix keyspace.Prefix `codec:"prefix"`
	// Era grows when the group is recovered, and outranks all else.
	Era uint64 `codec:"era"`
	// Term is the Raft term that Responsible belongs to, and Epoch is the
	// index of the last change of members or prefix.
	Term        uint64       `codec:"term"`
	Epoch       uint64       `codec:"epoch"`
	Responsible string       `codec:"responsible"`
	Members     []api.Member `codec:"members"`
	Replicas    int          `codec:"replicas"`
}

// Group returns the descriptor as clients see it.
func (d *Descriptor) Group() api.Group {
	return api.Group{Prefix: d.Prefix.String(), Responsible: d.Responsible, Members: d.Members}
}

// Task is a request on its way to the group that owns Point.
type Task struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Point   keyspace.Point
	Request *api.Request
	// Poll marks a later page of a watch, for which the holder waits a while.
	Poll bool
}

// Answer is a group's response to a Task.
type Answer struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Response *api.Response
	// Prefix is the part of the hash space that a listing covers.
	Prefix keyspace.Prefix
}

// PollWait is the longest that a holder waits for a patch for a watch.
const PollWait = time.Second

// Report is what a peer knows of its own replicas.
type Report struct {
	Leaving bool             `codec:"leaving"`
	Limits  placement.Limits `codec:"limits"`
	// DiskStuck says that the disk has stopped finishing writes.
	DiskStuck bool `codec:"disk_stuck,omitempty"`
	// Used is about the bytes of its replicas.
	Used uint64 `codec:"used"`
	// Held describes every replica, in the order of their prefixes.
	Held []Descriptor `codec:"held"`
	// Ends has the term and the index at which the log of each of Held ends.
	Ends [][2]uint64 `codec:"ends"`
	// Missed has the number of splits that narrowed each of Held without bringing
	// it forward. An earlier release leaves it empty.
	Missed []uint8 `codec:"missed,omitempty"`
	// Seated says for each of Held whether this life of the peer is among its members.
	// A descriptor names only peers. It stays within the peer.
	Seated []bool `codec:"-"`
	// Led has the health of the groups for which the peer is responsible.
	Led []api.GroupHealth `codec:"led"`
}
