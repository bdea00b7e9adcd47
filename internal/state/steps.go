package state

// Step names a moment in a protocol at which tests stop a peer.
type Step string

// The steps of an update at the responsible peer. They lie in the paper's four
// failure intervals.
const (
	Received  Step = "received"  // I1: it has no place in the log
	Logged    Step = "logged"    // I2: it is in this peer's log and was sent to nobody
	Published Step = "published" // I3: a majority has it, and nobody knows that
	Committed Step = "committed" // I4: it is applied, and the requester has no answer
)

// The steps of a split, a hand-over and the installation of a snapshot.
const (
	Splitting Step = "splitting"  // the split is about to be proposed
	SplitDue  Step = "split-due"  // it is committed and not applied
	SplitDone Step = "split-done" // it is applied, and the new half not started

	HandingOver Step = "handing-over" // writes are held, and the successor not told
	TakingOver  Step = "taking-over"  // the successor is told, and has not campaigned

	Receiving Step = "receiving" // some of the snapshot has arrived
	Staged    Step = "staged"    // all has, and the old replica is stopped
	Installed Step = "installed" // it is in the store, and the new replica not started
)

// The steps at the seam with the Raft library. Each is on one of its goroutines, or
// on one that is about to call it, and no lock is held: a test may sleep there, as a
// scheduler might.
const (
	ReadingLog Step = "reading-log" // Raft is about to read an entry
	Sending    Step = "sending"     // Raft has built a message, and it has not left
	Replied    Step = "replied"     // the reply is here, and Raft has not seen it
	Delivering Step = "delivering"  // a message is here, and Raft has not seen it
	Proposing  Step = "proposing"   // an entry is built, and Raft has not seen it
	Applying   Step = "applying"    // Raft hands over a committed entry
)

// The steps of an election and of a change of members.
const (
	Campaigning Step = "campaigning" // the member is about to stand
	Voted       Step = "voted"       // its vote is cast, and the candidate not told
	Changing    Step = "changing"    // a change of members is about to be proposed
	Removing    Step = "removing"    // and it takes one out
	LogCut      Step = "log-cut"     // the start of the log has just been dropped
	Dropping    Step = "dropping"    // a removed replica is stopped, and not deleted
)

// Messages that a peer logs and that the checker looks for.
const (
	Diverged   = "the holders' checksums differ"
	Rebuilding = "setting the damaged store aside, to rebuild as a new member"
)
