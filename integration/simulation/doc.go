// Package simulation runs the product's own peers, without their sockets, on a
// simulated network and disks and on the clock of testing/synctest. A seed draws
// a cluster and a minute of faults. The traffic and the rules for what clients see
// are those of package trial; this package adds liveness during faults, and rules
// that only a view from inside can check. docs/simulation.md says how to use it.
//
// It knows peers only through package core, their named steps, their log and their
// messages, so the inside of a group can change without it.
//
// One lock, world.mu, guards all of a run's state. Peers take it from their hooks,
// with locks of their own held, so nothing may call a peer or wait while holding it.
package simulation
