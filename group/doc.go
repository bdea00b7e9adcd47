// Package group runs the replica holder groups of one peer: it starts, stops, serves,
// splits and recovers their replicas. It knows nothing of clients' protocols or of
// routing. It is a part of a peer and works on the module's internal types; programs
// use package ctrm or package client.
//
// A Host has a replica for each group that it is a member of. A replica joins a
// consensus.Node to an apply.Applier. While it is the responsible peer it also has a
// tenure, which takes writes and looks after the group. The parts are under internal,
// and each imports only those before it:
//
//	member      the names of members, and the addresses on their messages
//	consensus   agreement on a log; the only importer of Raft
//	apply       from committed entries to documents; the record; the feed
//	propose     from writes to entries
//	transfer    snapshots on their way, and the sweep of what no replica owns
//	audit       the comparison of holders
//	disk        whether the store is full, stuck or damaged
//	presence    what placement knows of this peer and its neighbours
//	steward     changes of members, hand-overs and the decision to split
//
// # Invariants
//
//   - The prefixes of a peer's replicas never overlap.
//   - A replica's record changes in the same batch as its documents, so the
//     store always holds a snapshot of the group at the record's index.
//   - A member ID names one life of one store. Whatever that ID has
//     acknowledged or voted for, it remembers until its group has confirmed its
//     removal; after that it does not vote until it has a replica again.
//   - A log that holds a committed split is not discarded before the new half is born.
package group
