package failure

import "github.com/ctrm-project/ctrm/internal/placement"

// Fitness is what a peer says of itself. It is the alive message, which goes at
// every beat to those who watch the peer. A new field goes last, where earlier
// releases ignore it.
type Fitness struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	// Life names this life of the peer's store.
	Life string
	// Leaving asks groups to replace the peer. Stopping only asks them not to
	// give it anything new, because it is about to exit and may be back.
	Leaving, Stopping bool
	// Full says that its disk is nearly full.
	Full bool
	// Damaged says that its store is, and that it will rebuild when it can.
	Damaged bool
	// Profile is sent with the first message, and then whenever it is renewed.
	Profile *placement.Profile
	// Stuck says that its disk has stopped finishing writes.
	Stuck bool
	// Release counts the releases that changed what peers can ask of each other.
	Release uint8
}

// thisRelease is what this peer announces. The first release announces nothing.
const thisRelease = 1

// Fit reports whether others should come to depend on the peer.
func (f Fitness) Fit() bool { return !f.Stopping && !f.Damaged && !f.Stuck }

// Health is what is known of a peer. Life is empty until it is heard. A peer whose
// disk is stuck is as good as silent, and is suspected like one.
type Health struct {
	Fitness
	Verdict
}

// Willing reports whether the peer is live and would take a replica.
func (h Health) Willing() bool {
	return h.Life != "" && !h.Suspected && !h.Leaving && h.Fit() && !h.Full
}

// Outlived reports whether the peer has returned as another life than the given.
func (h Health) Outlived(life string) bool { return h.Life != "" && h.Life != life }
