//go:build unix && !linux

package rig

import "syscall"

// tether ends a paused peer, which cannot see its input end, with its parent:
// the system hangs up on an orphaned process group that has a stopped member.
// The group of its own also keeps a terminal's Ctrl-C from the peer.
func tether() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
