// Package uct is the protocol of updates with continuous timestamps, as a
// state machine that every holder of a group runs on the same commands in the
// same order. It owns each document's counter, patches, content and update
// keys.
//
// It is deterministic: it has no network and no clock, and knows nothing of
// how the order is agreed. It is a part of a peer and works on the module's
// internal types; programs use package ctrm or package client.
//
// # Invariants
//
//   - A document's counter moves only when an update is applied, by the number
//     of its patches. It survives a delete.
//   - The patches after the trim mark, up to the counter, are all stored.
//   - A refused command changes nothing that a reader can see.
//   - A key binds to at most one write. Once resolved, its answer is final.
package uct
