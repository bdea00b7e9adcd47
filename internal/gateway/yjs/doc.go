// Package yjs serves the sync and awareness protocols of Yjs from log
// documents. It owns the rooms of one peer: what they hold in memory, what they
// store, and when they compact. It knows nothing of HTTP, tokens or groups.
//
// A room's document is the union of its log's snapshot and later patches, each
// a plain Yjs update. A union has no order and ignores repeats, so peers need
// not coordinate: each follows the log by itself, and any may compact it.
//
// Updates flow one way: from a member into the log, and from the log's watch
// into the room and out to all members. So nothing is seen before it commits.
package yjs
