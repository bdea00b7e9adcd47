// Package group runs the replica holder groups of one peer. It owns agreement
// on each group's log, membership, splits, hand-over and the transfer of
// replicas, and it is the only package that imports Raft. It knows nothing of
// clients' protocols or of routing. It is a part of a peer and works on the
// module's internal types; programs use package ctrm or package client.
//
// # Parts
//
// A Host has a replica for each group that it is a member of. A replica is one
// run of one Raft instance over the peer's store. While it is the responsible
// peer it has a tenure, which proposes entries, confirms reads and changes the
// members.
//
// # Invariants
//
//   - The prefixes of a peer's replicas never overlap.
//   - A replica's record changes in the same batch as its documents, so the
//     store always holds a snapshot of the group at the record's index.
//   - A replica's log holds the entry at that index, or a stand-in for it.
//   - A member ID names one life of one store. Whatever that ID has
//     acknowledged or voted for, it remembers until its group has confirmed its
//     removal; after that it does not vote until it has a replica again.
//
// # Use of the Raft library
//
// The library elects, replicates and changes configurations. Its snapshots,
// leadership transfer, leader verification, heartbeat fast path and futures are
// not used. The file that takes the place of each says why.
package group
