package simulation

import (
	"slices"

	"github.com/ctrm-project/ctrm/internal/state"
)

// event is a moment at which a fault can be aimed: a step that a peer has reached,
// or one of these, which its log or its messages show.
type event = state.Step

const (
	elected        event = "elected"
	voteSent       event = "vote-sent"
	membersChanged event = "members-changed"
)

var (
	// seam has the steps at which a goroutine may be held up.
	seam = []event{state.ReadingLog, state.Sending, state.Replied, state.Delivering, state.Proposing, state.Applying, state.Campaigning}
	// constant has the events that come with every update. Nearly all are on the
	// responsible peer.
	constant = []event{
		state.Received, state.Logged, state.Published, state.Committed,
		state.ReadingLog, state.Sending, state.Replied, state.Delivering, state.Proposing, state.Applying,
	}
	// occasional has the events that come a few times in a run.
	occasional = []event{
		state.Splitting, state.SplitDue, state.SplitDone, state.HandingOver, state.TakingOver,
		state.Receiving, state.Staged, state.Installed, state.Campaigning, state.Voted,
		state.Changing, state.Removing, state.LogCut, state.Dropping, elected, voteSent, membersChanged,
	}
	// favoured lists again the events around which consensus has the most to lose.
	favoured = []event{state.ReadingLog, state.ReadingLog, state.Changing, state.Changing, state.Changing, state.Campaigning, state.Splitting, state.LogCut, voteSent, voteSent}

	allEvents = slices.Concat(constant, occasional)
)
