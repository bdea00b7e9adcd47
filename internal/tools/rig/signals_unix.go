//go:build unix

package rig

import "syscall"

// CanPause says that this system can stop a process and let it go on.
const CanPause = true

// Pause stops the peer's process where it is. Its connections stay open.
func (p *Peer) Pause() error { return p.Signal(syscall.SIGSTOP) }

// Resume lets a paused process go on.
func (p *Peer) Resume() error { return p.Signal(syscall.SIGCONT) }
