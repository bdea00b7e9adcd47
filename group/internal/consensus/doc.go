// Package consensus makes the members of one group agree on a log. It is the only
// importer of hashicorp/raft, and knows no document, prefix or placement policy.
//
// A Node is one member's part. It hands committed entries to a Machine, in order.
// While the member is the responsible peer, the Node has a Lead, which proposes
// entries, changes one member at a time, and hands over. Any Node can catch up,
// which is what makes a read linearizable.
//
// # The caller's duties
//
//   - A Machine stores an entry's effects and its position in one batch, so that the
//     store is a snapshot at every moment.
//   - A Lead serves once an entry of its own term is applied, so its owner proposes one.
//   - A member ID names one life of one store, and the Ballot outlives the log.
//
// # Invariants
//
//   - The log is never empty: it holds the entry at the Machine's stored position,
//     or a stand-in for it.
//   - A term is on the disk before the member asks for a vote in it, casts one, or
//     acknowledges an entry. A vote is on the disk before anyone hears of it.
//   - Nothing is sent for a term that the sender no longer leads.
//   - The failure detector and the timers decide when things happen, never whether
//     they are safe.
//
// # Use of the library
//
// Raft counts votes, replicates entries and changes configurations. All else is done
// here, and each place says which behaviour of the library it answers:
//
//	election.go    its timers, its pre-vote and its idea of who leads
//	ballot.go      its three writes for a vote
//	lead.go        its leadership transfer, its lease and its futures
//	reads.go       its VerifyLeader
//	transport.go   its separate reads for one append, its back-off and its fast path
//	snapshots.go   its snapshots
//	log.go         its panic at an entry that cannot be read
package consensus
